//! Objects and their names: loading them, changing several as one step, committing, and keeping
//! the plain tree on each member in line.
//!
//! Lock order, for the whole crate:
//!
//! 1. the job's step lock and then a restripe's turn, or the rename lock, or [`Volume::probing`];
//! 2. the commit lock ([`Volume::log`]), then [`Volume::in_place`];
//! 3. objects, by rising id, and last the object that holds another's xattrs;
//! 4. leaves that are never held over I/O: the batch, the object table, the overlay, the cache
//!    and the members' tables.
//!
//! Nothing that holds an object takes the commit lock. Only commits wait for that one.

mod arrange;
mod batch;
mod commit;
mod limits;
mod listing;
mod load;
mod name_index;
mod object;
mod open;
mod orphans;
mod prefetch;
mod question;
mod shelves;
mod strays;
mod survey;
mod table;
mod tidy;
mod tree;
mod xattrs;

pub(crate) use batch::{MANY_OBJECTS, Step, Touch};
pub(crate) use listing::Child;
pub(crate) use load::Depth;
pub(crate) use object::{Locked, State};
pub(crate) use tidy::Tidying;

use crate::journal::Log;
use crate::members::Members;
use crate::stripe::Stripes;
use crate::words::{Id, Slots};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use threads::{Mutex, RwLock};

/// An open array.
pub(crate) struct Volume {
    pub members: Arc<Members>,
    pub stripes: Stripes,
    /// Held while absent members are looked for, since a probe locks what it finds.
    pub probing: Mutex<()>,
    /// The commit lock. It also covers checkpoints and every change to the member table.
    pub log: Mutex<Log>,
    /// A checkpoint holds this alone. A repair that shares it need not hold its object.
    pub in_place: RwLock<()>,
    pub batches: batch::Batches,
    objects: table::Objects,
    next_id: AtomicU64,
    /// Directories of the plain tree that lack names on these members, and are left to a job.
    unfilled: Mutex<BTreeMap<Id, Slots>>,
    /// Work that may take long is to stop, because the array is being closed.
    is_closing: AtomicBool,
}
