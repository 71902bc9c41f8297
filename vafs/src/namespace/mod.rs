//! Objects and their names: loading them, changing several as one step, committing, and keeping
//! the plain tree on each member in line.
//!
//! Lock order, for the whole crate:
//!
//! 1. the job's step lock and then a restripe's turn, or the rename lock, or [`Array::probing`];
//! 2. the commit lock ([`Array::log`]), then [`Array::in_place`];
//! 3. objects, by rising id, and last the object that holds another's xattrs;
//! 4. leaves that are never held over I/O: the batch, the object cache, the overlay, the cache
//!    and the members' own.
//!
//! Nothing that holds an object takes the commit lock. Only commits wait for that one.

mod batch;
mod committer;
mod limits;
mod listing;
mod load;
mod name_check;
mod name_index;
mod object;
mod object_cache;
mod open;
mod orphans;
mod plain_tree;
mod prefetch;
mod query;
mod reconcile;
mod shelves;
mod strays;
mod survey;
mod xattr_store;

pub(crate) use batch::{MANY_OBJECTS, Touch, Transaction};
pub(crate) use listing::Child;
pub(crate) use load::Depth;
pub(crate) use name_check::NameCheck;
pub(crate) use object::{Locked, ObjectState};

use crate::journal::Log;
use crate::members::Members;
use crate::stripe::Stripes;
use crate::types::{Id, Slots};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use threads::{Mutex, RwLock};

/// An open array.
pub(crate) struct Array {
    pub members: Arc<Members>,
    pub stripes: Stripes,
    /// Held while absent members are looked for, since a probe locks what it finds.
    pub probing: Mutex<()>,
    /// The commit lock. It also covers checkpoints and every change to the superblock.
    pub log: Mutex<Log>,
    /// A checkpoint holds this alone. A repair that shares it need not hold its object.
    pub in_place: RwLock<()>,
    pub batches: batch::Batches,
    objects: object_cache::ObjectCache,
    next_id: AtomicU64,
    /// Directories of the plain tree that lack names on these members, and are left to a job.
    unfilled: Mutex<BTreeMap<Id, Slots>>,
    /// Work that may take long is to stop, because the array is being closed.
    is_closing: AtomicBool,
}
