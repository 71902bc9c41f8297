//! Gathers changes into batches. A commit holds one, or while a long file is written several.
//!
//! An operation locks its objects and then joins the open batch as a [`Transaction`]. A commit closes the
//! batch, waits for its transactions and seals its objects one by one. A later transaction that gets to such an
//! object first seals it itself. So a commit is a cut between operations, and stops none of them.

use super::Array;
use super::object::{Locked, Object};
use super::preserve::Horizons;
use crate::block::BLOCK;
use crate::error::{Error, Result, require};
use crate::format::annex::Role;
use crate::format::catalog::Ended;
use crate::format::header::MAX_HEADER_BYTES;
use crate::format::terms::Terms;
use crate::format::usage::Usage;
use crate::members::Placing;
use crate::members::space::Need;
use crate::stripe::{Borrower, Cost};
use crate::types::{Attr, Id, Kind, Slots, Time};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use threads::{ArcMutexGuard, Condvar, Instant, Mutex};

/// What a changed object takes until the checkpoint, besides its header.
const OBJECT_COST: Cost = Cost { memory_bytes: 1024, log_bytes: 64 };
/// What a subfile takes on a member besides its blocks: its inode and its name on the shelf, with their twins.
const INODE_BYTES: u64 = 1280;
/// Putting objects in place is slow, so with this many it begins while more are being changed.
pub(super) const MANY_OBJECTS: usize = 256;

#[derive(Default)]
pub struct Batches {
    pub(super) state: Mutex<Pending>,
    /// A closed batch has no transaction left, or a full one was closed.
    pub(super) progress: Condvar,
    /// There is work for the thread that commits.
    pub(super) work: Condvar,
}

#[derive(Default)]
pub(super) struct Pending {
    pub open: Batch,
    /// Being committed, or left over from a commit that could not seal it.
    pub closed: Batch,
    /// Every commit up to this one is durable.
    pub durable: u64,
    /// The errno of the last commit or checkpoint, if it failed.
    pub trouble: Option<i32>,
    pub is_wanted: bool,
    /// The open batch is wanted for the sake of a stream, which is likely to go on.
    pub is_streaming: bool,
    /// A commit is waiting for its next batch.
    pub is_gathering: bool,
    /// The latest batch that a sync has waited for.
    pub awaited: u64,
    /// When a program's sync last ended.
    pub synced_at: Option<Instant>,
    /// The last batch has been begun, and no transaction may join it any more.
    pub is_shut: bool,
    /// For the batches that are yet to be begun.
    pub horizons: Option<Arc<Horizons>>,
}

#[derive(Default)]
pub(super) struct Batch {
    pub commit: u64,
    pub objects: Vec<Object>,
    pub transactions: usize,
    pub cost: Cost,
    pub since: Option<Instant>,
    /// The newest snapshots before it, if the array has a catalog.
    pub horizons: Option<Arc<Horizons>>,
    /// The versions that it has ended, by the dead list that has yet to get them.
    pub ended: BTreeMap<Id, Vec<Ended>>,
}

/// How much of an object a transaction changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    /// What no member has to catch up on: the access time, or the link.
    Record,
    /// Where or how it is stored. What a program sees of it stays the same.
    Storage,
    /// What a program sees of it.
    Visible,
}

/// An operation's changes, all of which land in one commit.
pub struct Transaction<'a> {
    pub(super) array: &'a Array,
    pub(super) commit: u64,
    pub(super) horizons: Option<Arc<Horizons>>,
    /// For the versions that it makes, and for the array's own objects.
    pub(super) need: Need,
    pub now: Time,
}

impl Batches {
    pub(super) fn after(last_commit: u64) -> Self {
        let pending = Pending {
            open: Batch { commit: last_commit + 1, ..Batch::default() },
            closed: Batch { commit: last_commit, ..Batch::default() },
            durable: last_commit,
            ..Pending::default()
        };
        Self { state: Mutex::new(pending), ..Self::default() }
    }
}

impl Pending {
    pub(super) fn batch(&mut self, commit: u64) -> &mut Batch {
        if commit == self.open.commit { &mut self.open } else { &mut self.closed }
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let mut pending = self.array.batches.state.lock();
        pending.batch(self.commit).transactions -= 1;
        if self.commit != pending.open.commit || pending.is_shut {
            self.array.batches.progress.notify_all();
        }
    }
}

impl<'a> Transaction<'a> {
    /// The object must have been locked before the transaction began.
    pub fn include(&self, object: &mut Locked<'_>, touch: Touch) -> Result<()> {
        if touch == Touch::Visible {
            if object.is_hidden() {
                return Err(crate::error::Error::Unreadable(object.id()));
            }
            self.check_headless(object)?;
        }
        if object.batch != Some(self.commit) {
            object.seal(&self.array.stripes)?;
            object.batch = Some(self.commit);
            object.usage =
                if object.is_born { Usage::default() } else { Usage::of(&object.record.attr) };
            object.last_usage = object.usage + object.kept_usage();
            object.open_charges();
            let mut pending = self.array.batches.state.lock();
            let batch = pending.batch(self.commit);
            batch.objects.push(ArcMutexGuard::mutex(&object.guard).clone());
            batch.cost += OBJECT_COST;
            // It cannot leave memory until it is sealed.
            batch.cost.memory_bytes += u64::from(object.weight_bytes).min(MAX_HEADER_BYTES as u64);
            if batch.objects.len() == MANY_OBJECTS && touch != Touch::Record {
                pending.is_wanted = true;
                self.array.batches.work.notify_one();
            }
            let batch = pending.batch(self.commit);
            if batch.since.is_none() {
                batch.since = Some(Instant::now());
                self.array.batches.work.notify_one();
            }
        }
        if let Some(inner) =
            object.inner.as_ref().filter(|_| touch != Touch::Record && !object.is_essential)
        {
            self.array.add_cost(inner.contents.header_cost());
            // Any change may make the header longer, or the member's map of the subfile.
            self.array.members.take_space_on(
                inner.contents.homes,
                BLOCK,
                0,
                Need::Relief.into(),
            )?;
            object.is_essential = true;
        }
        if touch == Touch::Visible { self.preserve(object) } else { Ok(()) }
    }

    /// Makes an object without a name. If the operation then fails, it must be destroyed.
    pub fn make(&self, kind: Kind, mode: u16, terms: Terms) -> Result<Locked<'a>> {
        self.make_as(kind, mode, Role::Ordinary, terms)
    }

    pub(super) fn make_as(
        &self,
        kind: Kind,
        mode: u16,
        role: Role,
        terms: Terms,
    ) -> Result<Locked<'a>> {
        let need =
            if role == Role::Index || self.need > Need::Removal { self.need } else { Need::Names };
        let placing = Placing { terms, ..need.into() };
        let array = self.array;
        let members = &self.array.members;
        let is_directory = kind == Kind::Directory;
        // A directory is two things on a member: its subfile, and its place in the plain tree.
        members.take_space_on(
            Slots::ALL,
            if is_directory { 2 * BLOCK } else { INODE_BYTES },
            1 + u64::from(is_directory),
            placing,
        )?;
        let id = array.ids.take();
        let mut object = array.lock_only(id);
        debug_assert!(
            object.batch.is_none() && object.inner.is_none(),
            "inode {} is made twice",
            id.0
        );
        object.record.attr = Attr::new(id, kind, mode, self.now);
        object.is_born = true;
        self.include(&mut object, Touch::Visible)?;
        object.start_afresh(self, role, terms);
        let homes = object.contents()?.0.homes;
        if let Err(error) = members.take_space_on(homes, BLOCK, 0, placing) {
            object.destroy();
            return Err(error);
        }
        Ok(object)
    }
}

impl Array {
    /// Joins the open batch with objects that are locked and confirmed. No lock on an object that
    /// others can reach may be taken until the transaction has ended.
    pub fn begin(&self, objects: &mut [&mut Locked<'_>], touch: Touch) -> Result<Transaction<'_>> {
        self.begin_for(Need::Removal, objects, touch)
    }

    /// The same, with another need for the versions that it makes.
    pub fn begin_for(
        &self,
        need: Need,
        objects: &mut [&mut Locked<'_>],
        touch: Touch,
    ) -> Result<Transaction<'_>> {
        self.members.writable()?;
        let mut pending = self.batches.state.lock();
        require(!pending.is_shut, Errno::ROFS)?;
        pending.open.transactions += 1;
        let mut transaction = self.transaction_in(&pending.open);
        transaction.need = need;
        drop(pending);
        for object in objects.iter_mut() {
            transaction.include(object, touch)?;
        }
        Ok(transaction)
    }

    /// The batch must count it already.
    pub(super) fn transaction_in(&self, batch: &Batch) -> Transaction<'_> {
        let (commit, horizons) = (batch.commit, batch.horizons.clone());
        Transaction { array: self, commit, horizons, need: Need::Removal, now: self.members.now() }
    }

    /// Refuses all later changes, and waits for those that have begun. The next commit then holds
    /// every change that was ever accepted.
    pub fn shut(&self) {
        let mut pending = self.batches.state.lock();
        pending.is_shut = true;
        self.batches
            .progress
            .wait_while(&mut pending, |it| it.open.transactions + it.closed.transactions > 0);
    }

    /// Has work that may take long stop at its next chance.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, Relaxed);
    }

    pub fn check_not_closing(&self) -> Result<()> {
        match self.is_closing.load(Relaxed) {
            true => Err(Error::Halted("the array is being closed".into())),
            false => Ok(()),
        }
    }

    pub(super) fn add_cost(&self, cost: Cost) {
        if cost.memory_bytes > 0 || cost.log_bytes > 0 {
            let mut pending = self.batches.state.lock();
            pending.open.cost += cost;
            let lent_bytes = pending.open.cost.memory_bytes + pending.closed.cost.memory_bytes;
            drop(pending);
            self.stripes.lend(Borrower::Changes, lent_bytes);
        }
    }
}
