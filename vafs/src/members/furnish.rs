//! Turns empty directories into members, and makes a new array of them.

use super::disk::{HOME, RESERVE};
use super::probe::{check_apart, claim};
use crate::block::{BLOCK, Block};
use crate::error::{Error, Result, found, is_shortage, refuse};
use crate::format::header::MAX_STUFFED_BYTES;
use crate::format::node::{MAX_FANOUT, MAX_SEGMENT_BLOCKS};
use crate::format::record::Stamp;
use crate::format::superblock::{Grain, SUPERBLOCK_BYTES, Seat, Standing, Superblock};
use crate::options::{Options, Shape};
use crate::words::{Id, Slot};
use member_fs::{Access, Caching, Handle, Location, Store};
use std::io::{self, ErrorKind, IoSlice};
use std::path::PathBuf;
use std::sync::Arc;

pub const SUPERBLOCKS: [&str; 2] = ["superblock.0", "superblock.1"];
pub const LOG: &str = "log";
/// An empty file with a record and two names. A copy that drops either shows here.
pub const MARK: &str = "mark";
pub const MARK_LINK: &str = "mark.link";

const DEFAULT_CHUNK_BYTES: u64 = 64 << 10;
/// Parity stays on a member for at least 256 KiB, so that a reader can skip it in long strides.
const MIN_TURN_GROUPS: usize = 64;

pub fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 256).min(16 << 20) / BLOCK * BLOCK
}

/// A member's store, its `.vafs` and its locked log.
pub type Furnished = (Arc<dyn Store>, Handle, Handle);

pub fn new_seat(location: &Location, identity: u64, standing: Standing) -> Seat {
    Seat {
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

/// Writes the superblocks of a new array. The root directory is made when it is first opened.
pub fn create(paths: &[PathBuf], shape: &Shape, options: &Options) -> Result<()> {
    shape.check(paths.len())?;
    let parity = shape.parity.unwrap_or(if paths.len() >= 6 { 2 } else { 1 });
    check_apart(paths, options)?;
    let stores = paths.iter().map(|path| claim(path, options)).collect::<Result<Vec<_>>>()?;
    let sizes = stores.iter().map(|store| store.space().map_err(Error::at(&store.location().path)));
    let smallest =
        sizes.map(|space| Ok(space?.total_bytes)).collect::<Result<Vec<_>>>()?.into_iter().min();
    let mut random = options.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
    let slots = (0..).map(Slot).zip(&stores);
    let mut superblock = Superblock {
        features: Default::default(),
        array: u128::from(random.u64(..)) << 64 | u128::from(random.u64(..)),
        epoch: 0,
        settled: true,
        grain: grain(shape, smallest.unwrap_or(0)),
        log_nonce: random.u64(..),
        checkpoint: 0,
        next_id: Id::ROOT.0,
        usage: Default::default(),
        parity,
        weakest_parity: parity,
        generation: 0,
        restripe: None,
        scrub: None,
        last_scrub: None,
        orphans: Default::default(),
        damaged: Default::default(),
        events: Vec::new(),
        seats: Default::default(),
    };
    for (slot, store) in slots.clone() {
        superblock.seats.insert(slot, new_seat(store.location(), random.u64(..), Standing::Ok));
    }
    let furnished =
        furnish_all(slots.clone().map(|(slot, store)| (slot, store.clone())), &superblock)?;
    for ((slot, _), (store, home, _)) in slots.zip(&furnished) {
        let bytes = superblock.encode(slot);
        let write = |name: &str| {
            let file = store.open_file(home, name.as_ref(), Access::Write)?;
            store.write(&file, 0, &mut [IoSlice::new(&bytes)], Caching::Keep)?;
            store.sync_data(&file)
        };
        SUPERBLOCKS.into_iter().try_for_each(write).map_err(Error::at(&store.location().path))?;
    }
    Ok(())
}

fn grain(shape: &Shape, smallest_bytes: u64) -> Grain {
    if shape.miniature {
        return Grain {
            chunk_blocks: 2,
            turn_groups: 2,
            segment_blocks: 32,
            fanout: 3,
            stuffed_bytes: 6000,
            log_blocks: 256,
        };
    }
    let chunk_bytes = shape.chunk_bytes.unwrap_or(DEFAULT_CHUNK_BYTES);
    let chunk_blocks = (chunk_bytes / BLOCK) as usize;
    Grain {
        chunk_blocks,
        turn_groups: chunk_blocks.max(MIN_TURN_GROUPS),
        segment_blocks: MAX_SEGMENT_BLOCKS as usize,
        fanout: MAX_FANOUT as usize,
        stuffed_bytes: MAX_STUFFED_BYTES,
        log_blocks: ((smallest_bytes / 64).clamp(1 << 20, 32 << 20) / BLOCK) as usize,
    }
}

/// Furnishes empty stores, all or none.
pub fn furnish_all(
    stores: impl Iterator<Item = (Slot, Arc<dyn Store>)>,
    table: &Superblock,
) -> Result<Vec<Furnished>> {
    let mut done: Vec<Furnished> = Vec::new();
    for (slot, store) in stores {
        match furnish(store.clone(), slot, table) {
            Ok(furnished) => done.push(furnished),
            Err(error) => {
                let failed = (!matches!(error, Error::InUse(_))).then_some(store);
                done.into_iter().map(|it| it.0).chain(failed).for_each(|store| _ = clear(&*store));
                return Err(error);
            }
        }
    }
    Ok(done)
}

/// Makes whatever is missing of `.vafs`. It holds no valid superblock yet unless it did before.
pub fn furnish(store: Arc<dyn Store>, slot: Slot, table: &Superblock) -> Result<Furnished> {
    let path = store.location().path.clone();
    let open = || {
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
    if let Err((lacks, error)) = set_mark(&*store, &home, Stamp { array: table.array, slot }) {
        if is_shortage(&error) {
            return Err(Error::at(&path)(error));
        }
        refuse!(
            "{path:?} cannot store {lacks} ({error}); a member needs a filesystem such as ext4 or XFS"
        );
    }
    let fill = || {
        store.allocate(&log, 0, table.grain.log_blocks as u64 * BLOCK)?;
        // The first sync of a block that was only allocated costs a journal commit. A member that
        // joins later puts up with that, so as not to delay its rebuild.
        if table.epoch == 0 {
            write_zeros(&*store, &log, table.grain.log_blocks)?;
        }
        for name in SUPERBLOCKS {
            let file = store.open_file(&home, name.as_ref(), Access::Create)?;
            store.allocate(&file, 0, SUPERBLOCK_BYTES as u64)?;
            store.sync(&file)?;
        }
        put_by_reserve(&*store, &home)?;
        [&log, &home, &store.root()].into_iter().try_for_each(|handle| store.sync(handle))
    };
    fill().map_err(Error::at(&path))?;
    Ok((store, home, log))
}

/// The error says what the store lacks.
pub fn set_mark(
    store: &dyn Store,
    home: &Handle,
    stamp: Stamp,
) -> std::result::Result<(), (&'static str, io::Error)> {
    let mark =
        store.open_file(home, MARK.as_ref(), Access::Create).map_err(|error| ("files", error))?;
    store.set_record(&mark, &stamp.mark(Id(0))).map_err(|error| ("extended attributes", error))?;
    found(store.remove_file(home, MARK_LINK.as_ref()))
        .and_then(|_| store.link(home, MARK.as_ref(), home, MARK_LINK.as_ref()))
        .map_err(|error| ("hard links", error))?;
    store.sync(&mark).and_then(|()| store.sync(home)).map_err(|error| ("files", error))
}

pub fn put_by_reserve(store: &dyn Store, home: &Handle) -> io::Result<()> {
    let bytes = reserve_bytes(store.space()?.total_bytes).max(BLOCK);
    store.allocate(&store.open_file(home, RESERVE.as_ref(), Access::Create)?, 0, bytes)
}

fn write_zeros(store: &dyn Store, file: &Handle, blocks: usize) -> io::Result<()> {
    let mut zeros = vec![IoSlice::new(Block::zeros()); blocks];
    store.write(file, 0, &mut zeros, Caching::Bypass)
}

/// Removes the files that `furnish` makes, and `.vafs` if nothing else is in it.
pub fn clear(store: &dyn Store) -> io::Result<()> {
    let home = store.open_dir(&store.root(), HOME.as_ref())?;
    for name in [SUPERBLOCKS[0], SUPERBLOCKS[1], RESERVE, MARK_LINK, MARK, LOG] {
        found(store.remove_file(&home, name.as_ref()))?;
    }
    store.remove_dir(&store.root(), HOME.as_ref())
}
