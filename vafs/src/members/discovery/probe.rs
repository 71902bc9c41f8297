//! Probes a directory or a device, to learn whether it is a member, is empty, or holds something else. Writes nothing.

use super::devices::{check_vacant, is_owned_by};
use super::lease::read_record;
use super::outsiders::{Pulse, look_at_all, look_until};
use crate::block::BLOCK_BYTES;
use crate::error::{
    Error, Result, found, is_refusal, is_shortage, is_unreadable, refuse, unless_refused,
};
use crate::format::lease::LeaseRecord;
use crate::format::record::Stamp;
use crate::format::superblock::{FORMAT_VERSION, Standing, Superblock, SuperblockCopy};
use crate::members::disk::Substitutes;
use crate::members::home::{HOME, HOME_FILES, LOG, LOST_AND_FOUND, MARK, MARK_LINK, SUPERBLOCKS};
use crate::options::Options;
use crate::pages::Page;
use crate::types::{Slot, Slots};
use member_fs::{Access, Caching, Condition, Handle, Store};
use std::io::{self, ErrorKind, IoSliceMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[allow(clippy::large_enum_variant)] // There is only one probe for each member, and it is short-lived.
pub enum Probe {
    /// The path cannot be opened or does not answer.
    Absent(io::Error),
    /// The path holds nothing, or only a member whose initialisation never finished. A device without a vafs label also
    /// counts as empty, although it may hold anything.
    Empty(Arc<dyn Store>),
    /// A directory that holds files but is not a member.
    Foreign,
    /// A former member that has lost its log, both superblocks, or structures that its device's store needs.
    Broken(Arc<dyn Store>),
    Member(Candidate),
}

/// A member that has been found and locked, but not yet attached.
pub struct Candidate {
    pub(in crate::members) store: Arc<dyn Store>,
    pub(in crate::members) home: Handle,
    pub(in crate::members) log: Handle,
    pub(in crate::members) slot: Slot,
    /// The newer of the member's two copies of the superblock.
    pub(in crate::members) superblock: Superblock,
    /// The older copy, if it is intact.
    pub(in crate::members) older: Option<Superblock>,
    /// Whether the member was copied by a tool that drops xattrs or hard links.
    pub(in crate::members) is_bare: bool,
    /// Changes when the member is copied, whether to another filesystem or within the same one.
    pub(in crate::members) fingerprint: u64,
    pub(in crate::members) is_shared: bool,
    pub(in crate::members) lease: Option<LeaseRecord>,
    pub(in crate::members) substitutes: Substitutes,
    /// Whether the member is so damaged that only a salvage can read it.
    pub(in crate::members) is_remains: bool,
}

impl Candidate {
    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn path(&self) -> &Path {
        &self.store.location().path
    }

    pub fn identity(&self) -> Option<u64> {
        self.superblock.members.get(&self.slot).map(|member| member.identity)
    }

    /// Whether the candidate is a device that has lost durable writes: its journal's sequence number is lower than the
    /// one that `superblock` recorded for it.
    pub fn has_lost_writes(&self, superblock: &Superblock) -> bool {
        let known = superblock.sequences.get(&self.slot);
        self.store
            .device()
            .filter(|_| !self.is_remains)
            .zip(known)
            .is_some_and(|(device, &known)| device.sequence() < known)
    }

    /// Whether the array has split: after `superblock` marked this member as out or failed, the member was written as
    /// part of an array that had none of the members which are ok in `superblock`.
    pub fn has_forked_from(&self, superblock: &Superblock) -> bool {
        let own = [&self.superblock].into_iter().chain(&self.older).find(|copy| copy.settled);
        let (Some(own), Some(member)) = (own, superblock.members.get(&self.slot)) else {
            return false;
        };
        let stayed = superblock.slots(|member| member.standing == Standing::Ok);
        let with_it = own.members.iter().filter(|(slot, member)| {
            member.is_admitted()
                && superblock.members.get(slot).is_some_and(|now| now.identity == member.identity)
        });
        let took_part = own.members.get(&self.slot).is_some_and(|member| member.is_admitted());
        took_part
            && !member.is_admitted()
            && own.epoch > member.left_epoch
            && !with_it.into_iter().any(|(&slot, _)| stayed.has(slot))
    }
}

/// Probes all paths in parallel. A path that does not answer by the deadline counts as absent.
pub fn probe_all(paths: &[PathBuf], options: &Options, access: Access) -> Result<Vec<Probe>> {
    probe_until(paths, options, access, |_| true)
}

/// Like `probe_all`, but waits longer for slow paths while the members that have answered are too few to mount.
pub fn probe_for_mount(paths: &[PathBuf], options: &Options, access: Access) -> Result<Vec<Probe>> {
    probe_until(paths, options, access, |answers| {
        let found = answers
            .iter()
            .filter_map(|it| if let Some(Ok(Probe::Member(it))) = it { Some(it) } else { None });
        let present: Slots = found.clone().map(|it| it.slot).collect();
        let is_shared = found.clone().any(|it| it.is_shared);
        let newest = found.map(|it| &it.superblock).max_by_key(|it| it.epoch);
        let is_refused = answers.iter().any(|it| matches!(it, Some(Err(_))));
        is_refused
            || newest.is_some_and(|it| {
                let sound = it.slots(|member| member.standing == Standing::Ok) & present;
                let (count, parity) = (sound.len(), usize::from(it.weakest_parity));
                let has_majority = count * 2 > it.members.len() && (count > parity || !is_shared);
                count + parity >= it.members.len()
                    && (has_majority || !is_shared && (options.force || options.read_only))
            })
    })
}

fn probe_until(
    paths: &[PathBuf],
    options: &Options,
    access: Access,
    are_enough: impl Fn(&[Option<Result<Probe>>]) -> bool,
) -> Result<Vec<Probe>> {
    // Collect all answers before returning any error, so that no probing thread still holds a lock after a refusal.
    let probes = look_until(
        paths,
        options,
        move |path, options, pulse| probe(path, options, access, pulse),
        are_enough,
    )?;
    let late = || Ok(Probe::Absent(ErrorKind::TimedOut.into()));
    probes.into_iter().map(|probe| probe.unwrap_or_else(late)).collect()
}

/// The canonical form of each path, or `None` if the path cannot be opened or does not answer.
pub fn real_paths(paths: &[PathBuf], options: &Options) -> Result<Vec<Option<PathBuf>>> {
    let real = |path: &Path, options: &Options| {
        Some(options.disks.open(path).ok()?.location().path.clone())
    };
    Ok(look_at_all(paths, options, real)?.into_iter().map(Option::flatten).collect())
}

/// Fails if two paths are the same directory or device, or if one lies inside another.
pub fn check_apart(paths: &[PathBuf], options: &Options) -> Result<()> {
    let reals = paths.iter().zip(real_paths(paths, options)?);
    let known: Vec<_> = reals.filter_map(|(path, real)| Some((path, real?))).collect();
    for (index, (path, real)) in known.iter().enumerate() {
        for (other, other_real) in &known[..index] {
            if real == other_real {
                let what =
                    if real.starts_with("/dev") && !real.is_dir() { "device" } else { "directory" };
                refuse!("{other:?} and {path:?} are the same {what}; give each disk once");
            } else if real.starts_with(other_real) || other_real.starts_with(real) {
                refuse!(
                    "{other:?} and {path:?} lie inside one another; each member needs a directory of its own"
                );
            }
        }
    }
    Ok(())
}

fn probe(path: &Path, options: &Options, access: Access, pulse: &Pulse) -> Result<Probe> {
    let store = options.disks.open(path).inspect(|store| pulse.take_from(store));
    match store.and_then(|store| examine(store, access)) {
        Ok(Ok(probe)) => Ok(probe),
        Ok(Err(FORMAT_VERSION)) => refuse!(
            "{path:?} has a feature or a device format that this vafs does not know; it was left \
             untouched, and needs a newer vafs"
        ),
        Ok(Err(version)) => refuse!(
            "{path:?} has format version {version}, which this vafs (version {FORMAT_VERSION}) does \
             not know; it was left untouched, and needs a newer vafs"
        ),
        Err(error) => match error.kind() {
            ErrorKind::WouldBlock => Err(Error::InUse(path.to_owned())),
            ErrorKind::PermissionDenied | ErrorKind::NotADirectory => Err(Error::at(path)(error)),
            _ if is_shortage(&error) => Err(Error::at(path)(error)),
            _ => Ok(Probe::Absent(error)),
        },
    }
}

/// Classifies a store. The inner error means that the store needs a newer vafs, and holds the array's format version.
fn examine(store: Arc<dyn Store>, access: Access) -> io::Result<std::result::Result<Probe, u64>> {
    match store.device().map(|device| device.examine(access)).transpose()? {
        None | Some(Condition::Ready) => {}
        Some(Condition::Unlabelled) => return Ok(Ok(Probe::Empty(store))),
        Some(Condition::Ruined) => return Ok(Ok(Probe::Broken(store))),
        Some(Condition::Newer) => return Ok(Err(FORMAT_VERSION)),
    }
    examine_files(store, access)
}

pub(in crate::members) fn examine_files(
    store: Arc<dyn Store>,
    access: Access,
) -> io::Result<std::result::Result<Probe, u64>> {
    let root = store.root();

    let Some(home) = found(store.open_dir(&root, HOME.as_ref()))? else {
        let is_empty = store.list(&root)?.iter().all(|name| name == LOST_AND_FOUND);
        return Ok(Ok(match store.device() {
            _ if is_empty => Probe::Empty(store),
            Some(_) => Probe::Broken(store),
            None => Probe::Foreign,
        }));
    };
    let log = found(store.open_file(&home, LOG.as_ref(), access))?;
    for log in log.iter() {
        store.lock(log)?;
    }
    let mut copies = Vec::new();
    let mut unreadable = None;
    for name in SUPERBLOCKS {
        match read_copy(&*store, &home, name, access) {
            Ok(Some(SuperblockCopy::Known { slot, superblock })) => {
                copies.push((slot, *superblock))
            }
            Ok(Some(SuperblockCopy::Unknown { version })) => return Ok(Err(version)),
            Ok(None) => {}
            Err(error) => unreadable = Some(error),
        }
    }
    copies.sort_by_key(|(_, copy)| copy.epoch);
    match (copies.pop(), log, unreadable) {
        (Some((slot, superblock)), Some(log), _) => {
            let stamp = Stamp { array: superblock.array, slot };
            let is_bare = match is_bare(&*store, &home, stamp) {
                Err(error) if is_unreadable(&error) => false,
                is_bare => is_bare?,
            };
            let older = copies.pop().map(|copy| copy.1);
            let fingerprint = store.filesystem_id() ^ store.stat(&log)?.inode;
            let is_shared = store.device().map_or(Ok(false), |device| device.is_shared())?;
            let area = store.device().filter(|_| is_shared).map(|device| device.lease_area());
            let lease = area.and_then(|area| read_record(&area.ok()?).ok()?);
            Ok(Ok(Probe::Member(Candidate {
                substitutes: Substitutes::read(&*store, &home)?,
                is_remains: false,
                is_shared,
                lease,
                store,
                home,
                log,
                slot,
                superblock,
                older,
                is_bare,
                fingerprint,
            })))
        }
        (None, _, Some(error)) => Err(error),
        (None, _, None) if !has_files(&*store)? && holds_only_home_files(&*store, &home)? => {
            Ok(Ok(Probe::Empty(store)))
        }
        _ => Ok(Ok(Probe::Broken(store))),
    }
}

fn is_bare(store: &dyn Store, home: &Handle, stamp: Stamp) -> io::Result<bool> {
    let links = found(store.stat_at(home, MARK_LINK.as_ref()))?.map_or(0, |stat| stat.links);
    let record = found(unless_refused(store.record_at(home, MARK.as_ref())))?.flatten().flatten();
    Ok(links < 2 || record.is_none_or(|record| stamp.owner(&record).is_none()))
}

fn has_files(store: &dyn Store) -> io::Result<bool> {
    Ok(store.list(&store.root())?.iter().any(|name| name != HOME && name != LOST_AND_FOUND))
}

/// Whether a store holds at most the files that initialisation makes, and so has never held an object of an array.
pub fn is_unfinished(store: &dyn Store) -> io::Result<bool> {
    let home = found(store.open_dir(&store.root(), HOME.as_ref()))?;
    Ok(!has_files(store)? && home.map_or(Ok(true), |home| holds_only_home_files(store, &home))?)
}

fn holds_only_home_files(store: &dyn Store, home: &Handle) -> io::Result<bool> {
    Ok(store.list(home)?.iter().all(|name| HOME_FILES.iter().any(|it| name == it)))
}

/// Whether a store is the member that `stamp` names, going by a device's label or a directory's mark file.
pub fn is_marked(store: &dyn Store, stamp: Stamp) -> bool {
    store.device().map_or_else(|| has_mark(store, stamp), |device| is_owned_by(device, stamp))
}

fn has_mark(store: &dyn Store, stamp: Stamp) -> bool {
    let record = store
        .open_dir(&store.root(), HOME.as_ref())
        .and_then(|home| store.record_at(&home, MARK.as_ref()));
    record.ok().flatten().is_some_and(|record| stamp.owner(&record).is_some())
}

fn read_copy(
    store: &dyn Store,
    home: &Handle,
    name: &str,
    access: Access,
) -> io::Result<Option<SuperblockCopy>> {
    let Some(file) = found(store.open_file(home, name.as_ref(), Access::Read))? else {
        return Ok(None);
    };
    if access != Access::Read {
        // A killed process may have left this copy unsynced. Make it durable before the other copy is overwritten.
        store.sync_data(&file)?;
    }
    // Read past the host's page cache, which may hold a newer copy that never reached the disk.
    let read = |len: usize| {
        let mut pages = Page::run(len.div_ceil(BLOCK_BYTES));
        let mut buffers: Vec<_> = pages.iter_mut().map(|page| IoSliceMut::new(page)).collect();
        let len = store.read(&file, 0, &mut buffers, Caching::Bypass)?;
        let mut bytes = pages.iter().map(|page| &page[..]).collect::<Vec<_>>().concat();
        bytes.truncate(len);
        Ok::<_, io::Error>(bytes)
    };
    let Some(len) = Superblock::len(&read(BLOCK_BYTES)?) else { return Ok(None) };
    Ok(Superblock::decode(&read(len)?))
}

/// Opens a directory or a device that is to become a member. Fails unless it is empty.
pub fn claim(path: &Path, options: &Options) -> Result<Arc<dyn Store>> {
    match probe_all(&[path.to_owned()], options, Access::Read)?.pop() {
        Some(Probe::Empty(store)) if store.device().is_some() => {
            check_vacant(path, &store, options).map(|()| store)
        }
        Some(Probe::Empty(store)) => Ok(store),
        Some(Probe::Member(Candidate { store, .. }) | Probe::Broken(store))
            if store.device().is_some() =>
        {
            refuse!(
                "{path:?} already belongs to a vafs array; nothing was changed. --wipe erases that member"
            )
        }
        Some(Probe::Absent(error)) if is_unreadable(&error) || is_refusal(&error) => {
            let objection = |path: &Path, options: &Options| {
                options.disks.open(path).ok()?.device()?.objection()
            };
            let why =
                look_at_all(&[path.to_owned()], options, objection)?.pop().flatten().flatten();
            let why =
                why.unwrap_or_else(|| format!("cannot be read ({error}), so it may hold anything"));
            refuse!("{path:?} {why}; nothing was changed")
        }
        Some(Probe::Absent(error)) => Err(Error::at(path)(error)),
        Some(Probe::Member(_) | Probe::Broken(_)) => {
            refuse!(
                "{path:?} already belongs to a vafs array; a new member needs an empty directory"
            )
        }
        _ => refuse!("{path:?} is not empty; a new member needs an empty directory"),
    }
}
