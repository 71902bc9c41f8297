//! For a salvage: reads members that no mount would take, and subfiles that no directory leads to.

use super::Disk;
use super::home::{HOME, LOG};
use super::outsiders::look_at_all;
use super::probe::{Candidate, Probe, examine_files, is_marked};
use super::substitutes::Substitutes;
use crate::error::Result;
use crate::format::record::Stamp;
use crate::format::superblock::Superblock;
use crate::options::Options;
use crate::types::{Id, Slot};
use member_fs::{Access, Handle, Store};
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use threads::Mutex;

/// The subfiles that a search of a whole device has found so far.
#[derive(Default)]
pub struct Remains(Mutex<Search>);

#[derive(Default)]
struct Search {
    position: u64,
    has_ended: bool,
    inodes: BTreeMap<Id, u64>,
}

/// Opens whatever is left at each path. Those that still have a superblock come back as members.
pub fn open_all(paths: &[PathBuf], options: &Options) -> Result<Vec<Probe>> {
    let open = |path: &Path, options: &Options| {
        let store = options.disks.open(path).ok()?;
        store.device().map_or(Ok(()), |device| device.open_remains()).ok()?;
        match examine_files(store.clone(), Access::Read) {
            Ok(Ok(Probe::Member(it))) => Some(Probe::Member(Candidate { is_remains: true, ..it })),
            _ => Some(Probe::Broken(store)),
        }
    };
    Ok(look_at_all(paths, options, open)?.into_iter().flatten().flatten().collect())
}

/// Takes a store without a superblock for the member that its label or its mark names.
pub fn as_member(store: Arc<dyn Store>, superblock: &Superblock) -> Option<Candidate> {
    let is_own = |slot: &&Slot| {
        let stamp = Stamp { array: superblock.array, slot: **slot };
        match store.device().and_then(|device| device.former_owner().ok()?) {
            Some(owner) => (owner.array, owner.slot) == (stamp.array, stamp.slot.0),
            None => is_marked(&*store, stamp),
        }
    };
    let slot = *superblock.members.keys().find(is_own)?;
    // The top directory stands in for what is unreadable.
    let nothing = store.root();
    let home = store.open_dir(&store.root(), HOME.as_ref()).unwrap_or(nothing.clone());
    let log = store.open_file(&home, LOG.as_ref(), Access::Read).unwrap_or(nothing);
    Some(Candidate {
        substitutes: Substitutes::read(&*store, &home).unwrap_or_default(),
        store,
        home,
        log,
        slot,
        superblock: superblock.clone(),
        older: Some(superblock.clone()),
        is_bare: false,
        fingerprint: 0,
        is_shared: false,
        lease: None,
        is_remains: true,
    })
}

impl Disk {
    /// Whether a salvage has it without its `.vafs`.
    pub(super) fn is_homeless(&self) -> bool {
        Arc::ptr_eq(&self.home, &self.log)
    }

    /// Searches a device for a subfile that cannot be opened by its name.
    pub(super) fn search_remains(&self, id: Id) -> io::Result<Option<Handle>> {
        let Some(Remains(search)) = self.remains.as_ref().filter(|_| self.is_device()) else {
            return Ok(None);
        };
        loop {
            let store = self.io()?;
            let mut search = search.lock();
            if let Some(&inode) = search.inodes.get(&id) {
                return store.open_inode(inode).map(Some);
            } else if search.has_ended {
                return Ok(None);
            }
            let (files, rest) =
                self.on_device(|it| it.records(search.position))?.unwrap_or_default();
            let own = files.iter().filter_map(|it| Some((self.stamp.owner(&it.1)?, it.0)));
            search.inodes.extend(own);
            (search.position, search.has_ended) = (rest.unwrap_or(0), rest.is_none());
        }
    }
}
