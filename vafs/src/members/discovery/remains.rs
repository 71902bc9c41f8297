//! Opens members that are too damaged to be mounted, so that a salvage can read what is left of them.

use super::outsiders::look_at_all;
use super::probe::{Candidate, Probe, examine_files, is_marked};
use crate::error::Result;
use crate::format::record::Stamp;
use crate::format::superblock::Superblock;
use crate::members::disk::Substitutes;
use crate::members::home::{HOME, LOG};
use crate::options::Options;
use crate::types::Slot;
use member_fs::{Access, Store};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Opens whatever is left at each path. A store that still has a superblock and a log is returned as `Probe::Member`,
/// and any other as `Probe::Broken`. Paths that cannot be opened are left out.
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

/// Makes a candidate of a store that has no superblock. The device's label or the mark file tells which member it was.
pub fn as_member(store: Arc<dyn Store>, superblock: &Superblock) -> Option<Candidate> {
    let is_own = |slot: &&Slot| {
        let stamp = Stamp { array: superblock.array, slot: **slot };
        match store.device().and_then(|device| device.former_owner().ok()?) {
            Some(owner) => (owner.array, owner.slot) == (stamp.array, stamp.slot.0),
            None => is_marked(&*store, stamp),
        }
    };
    let slot = *superblock.members.keys().find(is_own)?;
    // If `.vafs` or the log cannot be opened, the store's top directory serves as a placeholder for its handle.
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
