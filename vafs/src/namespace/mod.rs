//! Objects and their names: loading them, changing several in one transaction, committing, and
//! keeping the plain tree on each member in line.
//!
//! It owns [`Array`], whose locks are private to this layer. It guarantees that there is one copy
//! of each object in memory, and that a commit holds whole transactions.
//!
//! Lock order, for the whole crate. Each owner can reach only those after it, except that an
//! `Array` has 3 and 4 both: nothing that holds an object may take the commit lock.
//!
//! 1. in `fuse`, the `Gate` of a remount, then a file's list of direct writes (`Bypassed`), which a
//!    write-back holds, or that of the bytes which they skipped;
//! 2. one of: the rename lock of `Fs` or the turn of a patch, then the gate of `Snapshots`, its
//!    reclaiming lock and its removal lock; the probing lock of `Membership`; the step lock of `Jobs`
//!    (`tasks`), and under that a restripe's turn. A patch takes the step lock under its turn;
//! 3. [`CommitLock`] (`log`), then the barrier of [`Array::hold_off_checkpoints`] (`in_place`);
//! 4. objects ([`Locked`]), by rising id, and last the object that holds another's xattrs;
//! 5. those that are never held over I/O and never leave their owner: the control of `Jobs`, the
//!    readers of `ReadAhead`, the batch, the object cache, `unfilled`, `alignment`, the overlay, the blinks
//!    cache, and the ones in `Members`.

mod batch;
mod catalog_store;
mod charges;
mod commit_lock;
mod committer;
mod dead_list;
mod differences;
mod holds;
mod ids;
mod limits;
mod listing;
mod load;
mod losses;
mod name_check;
mod name_index;
mod nesting;
mod object;
mod object_cache;
mod open;
mod orphans;
mod paths;
mod plain_tree;
mod policy;
mod prefetch;
mod preserve;
mod query;
mod reconcile;
mod room;
mod shelves;
mod strays;
mod survey;
mod view;
mod xattr_store;

pub(crate) use batch::{Touch, Transaction};
pub(crate) use catalog_store::{NEW_INDEX, shown, shown_in};
pub(crate) use charges::blocks_of_new;
pub(crate) use commit_lock::CommitLock;
pub(crate) use differences::{NameChange, Stretch};
pub(crate) use listing::Child;
pub(crate) use load::Depth;
pub(crate) use name_check::NameCheck;
pub(crate) use nesting::{COVER, Nesting};
pub(crate) use object::{Locked, ObjectState};
pub(crate) use room::Arrival;
pub(crate) use survey::Surveys;
pub(crate) use view::{
    SLOTS, SNAPSHOTS_NAME, View, in_slot, lost_if_gone, slot_of, snapshots_dir, split_slot,
    volume_of_dir,
};

use crate::journal::Log;
use crate::members::Members;
use crate::stripe::Stripes;
use crate::types::{Id, Slots};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use threads::{Mutex, RwLock};

/// The objects of an open array, with its log and members. `Fs` is its public face.
pub(crate) struct Array {
    pub members: Arc<Members>,
    pub stripes: Stripes,
    /// The commit lock. It also covers checkpoints and every change to the superblock.
    log: Mutex<Log>,
    /// The checkpoint barrier. A checkpoint holds it alone.
    /// A repair that shares it need not hold its object.
    in_place: RwLock<()>,
    batches: batch::Batches,
    objects: object_cache::ObjectCache,
    ids: ids::Ids,
    pub holds: holds::Holds,
    catalog: catalog_store::CatalogState,
    alignment: policy::Alignment,
    /// Directories of the plain tree that lack names on these members, and are left to a job.
    unfilled: Mutex<BTreeMap<Id, Slots>>,
    /// Work that may take long is to stop, because the array is being closed.
    is_closing: AtomicBool,
}
