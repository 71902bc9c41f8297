//! Snapshots as their users know them: taking, deleting and comparing them, going back to one, and
//! sending one to another array.
//!
//! The layers below keep the versions that the catalog calls for. This one changes the catalog, and
//! objects in a `Transaction` as `fs` does. It guarantees that programs see a rollback or a receive
//! whole or not at all, also across a crash.

mod audit;
mod auto;
mod delta;
mod diff;
mod gate;
mod id_map;
mod intent;
mod measure;
mod patch;
mod pins;
mod receive;
mod reclaim;
mod rollback;
mod room_needed;
mod send;
mod take;

pub(crate) use gate::{KernelCache, Stale};

use crate::namespace::Array;
use std::sync::Arc;
use threads::{Mutex, RwLock};

/// The snapshots of an open array. All methods may be called from many threads at once.
///
/// Each is read through [`Fs`](crate::Fs), under its name in `.snapshots` in the root.
#[derive(Clone)]
pub struct Snapshots {
    array: Arc<Array>,
    locks: Arc<SnapshotLocks>,
}

/// In the order in which they are taken.
#[derive(Default)]
struct SnapshotLocks {
    /// Held throughout a rollback or a receive.
    patching: Mutex<()>,
    /// Changes share it. A patch has it alone as it begins and as it ends.
    gate: RwLock<()>,
    /// Held while the space of deleted snapshots is freed.
    reclaiming: Mutex<()>,
    /// While it is held, no snapshot is deleted and no dead list goes.
    removal: Mutex<()>,
    pins: Mutex<pins::PinCounts>,
    standby: Mutex<gate::Standby>,
}

impl Snapshots {
    pub(crate) fn new(array: Arc<Array>) -> Self {
        Self { array, locks: Arc::default() }
    }
}
