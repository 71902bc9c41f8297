//! Snapshots as their users know them: taking, deleting and comparing them, going back to one, and
//! sending one to another array. Each is of one volume, so volumes begin and end here too.
//!
//! The layers below keep the versions that the catalog calls for. This one changes the catalog, and
//! objects in a `Transaction` as `fs` does. It guarantees that programs see a rollback or a receive
//! whole or not at all, also across a crash.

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
/// Each is read through [`Fs`](crate::Fs), under its name in `.snapshots` in the volume's root.
#[derive(Clone)]
pub struct Snapshots {
    array: Arc<Array>,
    jobs: Arc<Jobs>,
    locks: Arc<SnapshotLocks>,
    volume: ObjectId,
}

/// In the order in which they are taken.
#[derive(Default)]
struct SnapshotLocks {
    /// Held throughout a rollback or a receive.
    patching: Mutex<()>,
    /// Changes share it. It is had alone to wait for them, and as a patch ends.
    gate: RwLock<()>,
    /// The volume whose changes wait while a patch is planned, or 0.
    frozen: AtomicU64,
    /// The owner waits for the patch to be undone.
    is_cancelled: AtomicBool,
    /// Held while the space of deleted snapshots is freed.
    reclaiming: Mutex<()>,
    /// While it is held, no snapshot is deleted and no dead list goes.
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

    /// Those of the volume at a path from the array's root.
    pub fn of_volume(&self, path: &Path) -> Result<Self> {
        self.find_volume(path).map(|volume| self.within(volume))
    }

    /// Those of each volume, by path. The root comes first.
    pub fn of_all_volumes(&self) -> Vec<Self> {
        let catalog = self.array.catalog();
        let mut volumes: Vec<ObjectId> = catalog.all_volumes().collect();
        volumes.sort_by_key(|&volume| catalog.path_of(volume));
        volumes.into_iter().map(|volume| self.within(volume)).collect()
    }

    /// The path of their volume.
    pub fn volume(&self) -> String {
        self.array.catalog().path_of(self.volume).into()
    }

    /// The paths of the volumes that lie in theirs, and that they leave out.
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
