//! The user's operations on snapshots: taking, deleting and comparing them, going back to one, and sending one to
//! another array. A snapshot belongs to one volume, so volumes are created and removed here too.
//!
//! The lower layers keep the old versions of objects that the catalog's snapshots need. This layer edits the catalog,
//! and changes objects in a `Transaction` as `fs` does. It guarantees that programs see a rollback or a receive
//! completely or not at all, even after a crash.
//!
//! A rollback, a restore and a receive all change the present tree by a *patch*. `delta.rs` finds what differs,
//! `patch.rs` applies it, `intent.rs` makes that atomic, and `revert.rs` undoes a patch that cannot finish.

mod all_volumes;
mod auto;
mod bundle;
mod delta;
mod diff;
mod gate;
mod id_map;
mod intent;
mod measure;
mod owners;
mod patch;
mod patch_contents;
mod path_tree;
mod pins;
mod receive;
mod reclaim;
mod restore;
mod revert;
mod rollback;
mod room_needed;
mod send;
mod take;
mod tree_check;
mod versions;
mod volumes;

pub(crate) use gate::{KernelCache, Stale};
pub(crate) use volumes::volume_path;

use crate::array::Array;
use crate::error::Result;
use crate::maintenance::Jobs;
use crate::types::ObjectId;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use threads::{Mutex, RwLock};

/// The snapshots of one volume of an open array. All methods may be called from many threads at once.
///
/// A snapshot's files are read through [`Fs`](crate::Fs), under `.snapshots/NAME` in the volume's root.
#[derive(Clone)]
pub struct Snapshots {
    array: Arc<Array>,
    jobs: Arc<Jobs>,
    locks: Arc<SnapshotLocks>,
    volume: ObjectId,
}

/// The locks and flags that all volumes share. The locks must be taken in the order in which they are listed.
#[derive(Default)]
struct SnapshotLocks {
    /// Held throughout a rollback, a restore or a receive. Its holder is said to have the *turn*.
    patching: Mutex<()>,
    /// Every change holds this for reading. It is locked for writing to wait for the changes in progress, and to keep
    /// changes out while a patch ends or a volume is created or removed.
    gate: RwLock<()>,
    /// The id of the volume whose changes must wait, for example while a patch is planned. 0 if there is none.
    frozen: AtomicU64,
    /// `vafs cancel` is waiting for the current patch to be undone.
    is_cancelled: AtomicBool,
    /// Held while the space of deleted snapshots is freed.
    reclaiming: Mutex<()>,
    /// While this is held, no snapshot is marked deleted and no dead list is destroyed.
    removal: Mutex<()>,
    pins: Mutex<pins::PinCounts>,
    standby: Mutex<gate::Standby>,
}

impl Snapshots {
    pub(crate) fn new(array: Arc<Array>, jobs: Arc<Jobs>) -> Self {
        Self { array, jobs, locks: Arc::default(), volume: ObjectId::ROOT }
    }

    pub(crate) fn within(&self, volume: ObjectId) -> Self {
        Self { volume, ..self.clone() }
    }

    /// The snapshots of the volume at this path, which starts at the array's root.
    pub fn of_volume(&self, path: &Path) -> Result<Self> {
        self.find_volume(path).map(|volume| self.within(volume))
    }

    /// The snapshots of each volume, ordered by the volume's path. The root volume comes first.
    pub fn of_all_volumes(&self) -> Vec<Self> {
        let catalog = self.array.catalog();
        let mut volumes: Vec<ObjectId> = catalog.all_volumes().collect();
        volumes.sort_by_key(|&volume| catalog.path_of(volume));
        volumes.into_iter().map(|volume| self.within(volume)).collect()
    }

    /// The path of this volume.
    pub fn volume(&self) -> String {
        self.array.catalog().path_of(self.volume).into()
    }

    /// The paths of the volumes nested in this one. This volume's snapshots do not include them.
    pub fn left_out(&self) -> Vec<String> {
        let catalog = self.array.catalog();
        let is_inside =
            |way: &[ObjectId]| self.volume == ObjectId::ROOT || way.contains(&self.volume);
        let mut paths: Vec<_> = catalog
            .volumes
            .values()
            .filter(|it| is_inside(&it.way))
            .map(|it| it.path.clone())
            .collect();
        paths.sort();
        paths
    }
}
