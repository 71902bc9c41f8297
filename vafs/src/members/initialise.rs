//! Turns an empty directory or a blank device into a member, and undoes that.

use super::discovery::devices::{draw_keys, is_owned_by, prepare};
use super::discovery::outsiders::ask;
use super::disk::make_reserve;
use super::home::{HOME, HOME_FILES, LOG, MARK, MARK_LINK, SUPERBLOCKS};
use crate::block::{BLOCK, Block};
use crate::error::{Error, Result, found, is_shortage, refuse};
use crate::format::record::Stamp;
use crate::format::superblock::{Member, SUPERBLOCK_BYTES, Standing, Superblock};
use crate::options::Options;
use crate::types::{ObjectId, Slot};
use member_fs::{Access, Caching, Handle, Location, Store};
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

/// A member's store, its `.vafs` and its locked log.
pub type Initialised = (Arc<dyn Store>, Handle, Handle);

pub fn new_member(location: &Location, identity: u64, standing: Standing) -> Member {
    Member {
        identity,
        path: location.path.clone(),
        was_mount_point: location.is_mount_point,
        standing,
        leaving: false,
        missed: Default::default(),
        since: 0,
        left_epoch: 0,
        partial: Default::default(),
        checksum_errors: 0,
        io_errors: 0,
    }
}

/// Initialises all the empty stores. If any fails, clears them again, except those that are in use or do not answer.
pub fn initialise_all(
    stores: impl Iterator<Item = (Slot, Arc<dyn Store>)>,
    superblock: &Superblock,
    options: &Options,
) -> Result<Vec<Initialised>> {
    let stores: Vec<_> = stores.collect();
    // Use a thread for each device, because formatting one waits for many flushes.
    let threads = stores.iter().filter(|it| it.1.device().is_some()).count();
    let mut results = threads::map("initialise", threads, &stores, |(slot, store)| {
        initialise(store, *slot, superblock, options)
    });
    for ((slot, store), result) in stores.iter().zip(&mut results).filter(|it| it.1.is_ok()) {
        if let Err(error) =
            check_label(store, Stamp { array: superblock.array, slot: *slot }, options)
        {
            *result = Err(error);
        }
    }
    if results.iter().any(Result::is_err) {
        let is_cleared = |result: &Result<Initialised>| match result {
            Err(Error::InUse(_)) => false,
            Err(Error::Path { source, .. }) => source.kind() != ErrorKind::TimedOut,
            _ => true,
        };
        for ((_, store), _) in stores.iter().zip(&results).filter(|it| is_cleared(it.1)) {
            _ = ask(store, options, |store| clear(&*store));
        }
    }
    results.into_iter().collect()
}

/// Checks that a device still has the label that it was just given. Two blank devices may be the same disk, which only
/// shows when formatting one has overwritten the other.
fn check_label(store: &Arc<dyn Store>, stamp: Stamp, options: &Options) -> Result<()> {
    let is_own =
        move |store: Arc<dyn Store>| Ok(store.device().is_none_or(|it| is_owned_by(it, stamp)));
    if !ask(store, options, is_own)? {
        refuse!(
            "{:?} does not keep what is written to it, or is another path to one of the other disks; give each disk once",
            store.location().path
        );
    }
    Ok(())
}

/// Creates whatever is missing of a store's `.vafs`, and formats a device first if need be. The superblock files are
/// only allocated: the caller writes their contents.
pub fn initialise(
    store: &Arc<dyn Store>,
    slot: Slot,
    superblock: &Superblock,
    options: &Options,
) -> Result<Initialised> {
    let (keys, superblock) = (draw_keys(superblock, slot, options), superblock.clone());
    ask(store, options, move |store| Ok(make_home(store, slot, &superblock, keys)))?
}

fn make_home(
    store: Arc<dyn Store>,
    slot: Slot,
    superblock: &Superblock,
    keys: [u64; 2],
) -> Result<Initialised> {
    let stamp = Stamp { array: superblock.array, slot };
    let path = store.location().path.clone();
    let open = || {
        prepare(&*store, stamp, (keys, superblock.features.is_upgraded()), || {
            store.open_dir(&store.root(), HOME.as_ref()).is_ok()
        })?;
        match store.make_dir(&store.root(), HOME.as_ref()) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let home = store.open_dir(&store.root(), HOME.as_ref())?;
        let log = store.open_file(&home, LOG.as_ref(), Access::Create)?;
        store.lock(&log).map(|()| (home, log))
    };
    let (home, log) = open().map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => Error::InUse(path.clone()),
        _ => Error::at(&path)(error),
    })?;
    if let Err((lacks, error)) = set_mark(&*store, &home, stamp) {
        if is_shortage(&error) {
            return Err(Error::at(&path)(error));
        }
        refuse!(
            "{path:?} cannot store {lacks} ({error}); a member needs a filesystem such as ext4 or XFS"
        );
    }
    let fill = || {
        store.keep_in_place(&log);
        store.allocate(&log, 0, superblock.sizing.log_blocks as u64 * BLOCK)?;
        // Fill the log with zeros, because the first sync of a preallocated block costs a commit of the filesystem's
        // journal. A member that joins an existing array skips this, so as not to delay its rebuild.
        if superblock.epoch == 0 {
            write_zeros(&*store, &log, superblock.sizing.log_blocks)?;
        }
        let allocated = |name: &str| {
            let file = store.open_file(&home, name.as_ref(), Access::Create)?;
            store.keep_in_place(&file);
            store.allocate(&file, 0, SUPERBLOCK_BYTES as u64).map(|()| file)
        };
        let (first, second) = (allocated(SUPERBLOCKS[0])?, allocated(SUPERBLOCKS[1])?);
        make_reserve(&*store, &home)?;
        [&first, &second, &log, &home, &store.root()]
            .into_iter()
            .try_for_each(|handle| store.sync(handle))
    };
    fill().map_err(Error::at(&path))?;
    Ok((store, home, log))
}

/// Creates the mark file, with its record and its second hard link. An error names what the store
/// cannot hold, such as "hard links".
pub fn set_mark(
    store: &dyn Store,
    home: &Handle,
    stamp: Stamp,
) -> std::result::Result<(), (&'static str, io::Error)> {
    let mark =
        store.open_file(home, MARK.as_ref(), Access::Create).map_err(|error| ("files", error))?;
    store
        .set_record(&mark, &stamp.mark(ObjectId(0)))
        .map_err(|error| ("extended attributes", error))?;
    found(store.remove_file(home, MARK_LINK.as_ref()))
        .and_then(|_| store.link(home, MARK.as_ref(), home, MARK_LINK.as_ref()))
        .map_err(|error| ("hard links", error))?;
    store.sync(&mark).and_then(|()| store.sync(home)).map_err(|error| ("files", error))
}

fn write_zeros(store: &dyn Store, file: &Handle, blocks: usize) -> io::Result<()> {
    let mut zeros = vec![IoSlice::new(Block::zeros()); blocks];
    store.write(file, 0, &mut zeros, Caching::Bypass)
}

/// Removes the files that `initialise` makes, and `.vafs` if nothing else is in it. A device loses its labels.
pub fn clear(store: &dyn Store) -> io::Result<()> {
    let home = store.open_dir(&store.root(), HOME.as_ref())?;
    if let Some(device) = store.device() {
        return device.wipe();
    }
    for name in HOME_FILES {
        found(store.remove_file(&home, name.as_ref()))?;
    }
    store.remove_dir(&store.root(), HOME.as_ref())
}
