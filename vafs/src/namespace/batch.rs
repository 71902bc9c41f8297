//! Gathers changes into batches, each of which becomes one commit.
//!
//! An operation locks its objects and then joins the open batch as a [`Transaction`]. A commit closes the
//! batch, waits for its transactions and seals its objects one by one. A later transaction that gets to such an
//! object first seals it itself. So a commit is a cut between operations, and stops none of them.

use super::Array;
use super::object::{Locked, Object};
use crate::block::BLOCK;
use crate::error::{Error, Result, require};
use crate::format::header::MAX_HEADER_BYTES;
use crate::format::usage::Usage;
use crate::members::space::Need;
use crate::stripe::Cost;
use crate::types::{Attr, Id, Kind, Slots, Time};
use rustix::io::Errno;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;
use threads::{ArcMutexGuard, Condvar, Mutex};

/// What a changed object takes until the checkpoint, besides its header.
const OBJECT_COST: Cost = Cost { memory_bytes: 1024, log_bytes: 64 };
/// No commit can begin during a checkpoint, whose length goes by the number of its objects.
const MAX_OBJECTS: usize = 4096;

/// A change that has waited this long for a commit to begin makes one itself.
const COMMITTER_PATIENCE: Duration = Duration::from_millis(100);

/// While programs sync, a batch holds this much for each member, which a disk writes in about as
/// long as the rest of a commit takes. So a sync does not wait long for another file's stream.
const SYNCED_BYTES_A_MEMBER: u64 = 6 << 20;
/// They count as syncing for so long after one did.
const SYNCING: Duration = Duration::from_secs(1);

/// Putting objects in place is slow, so with this many it begins while more are being changed.
pub const MANY_OBJECTS: usize = 256;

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
    /// When a program's sync last ended.
    pub synced_at: Option<Instant>,
    /// The last batch has been begun, and no transaction may join it any more.
    pub is_shut: bool,
}

#[derive(Default)]
pub(super) struct Batch {
    pub commit: u64,
    pub objects: Vec<Object>,
    pub transactions: usize,
    pub cost: Cost,
    pub since: Option<Instant>,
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
    array: &'a Array,
    commit: u64,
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
    fn batch(&mut self, commit: u64) -> &mut Batch {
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
        if object.batch != Some(self.commit) {
            object.seal(&self.array.stripes)?;
            object.batch = Some(self.commit);
            object.usage =
                if object.is_born { Usage::default() } else { Usage::of(&object.record.attr) };
            object.last_usage = object.usage;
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
            object.is_essential = true;
        }
        Ok(())
    }

    /// Makes an object without a name. If the operation then fails, it must be destroyed.
    pub fn make(&self, kind: Kind, mode: u16) -> Result<Locked<'a>> {
        let array = self.array;
        let members = &self.array.members;
        let is_directory = kind == Kind::Directory;
        // A directory is two things on a member: its subfile, and its place in the plain tree.
        members.take_space_on(
            Slots::ALL,
            if is_directory { 2 * BLOCK } else { 64 },
            1 + u64::from(is_directory),
            Need::Names,
        )?;
        let id = Id(array.next_id.fetch_add(1, Relaxed));
        let mut object = array.lock_only(id);
        debug_assert!(
            object.batch.is_none() && object.inner.is_none(),
            "inode {} is made twice",
            id.0
        );
        object.record.attr = Attr::new(id, kind, mode, self.now);
        object.is_born = true;
        self.include(&mut object, Touch::Visible)?;
        object.start_afresh();
        let homes = object.contents()?.0.homes;
        if let Err(error) = members.take_space_on(homes, BLOCK, 0, Need::Names) {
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
        self.members.writable()?;
        let mut pending = self.batches.state.lock();
        require(!pending.is_shut, Errno::ROFS)?;
        pending.open.transactions += 1;
        let commit = pending.open.commit;
        drop(pending);
        let transaction = Transaction { array: self, commit, now: self.members.now() };
        for object in objects.iter_mut() {
            transaction.include(object, touch)?;
        }
        Ok(transaction)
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
            self.stripes.lend_to_changes(lent_bytes);
        }
    }

    /// Tells whether a batch is past so many eighths of what it may hold.
    fn batch_limit(&self) -> impl Fn(&Batch, u64) -> bool {
        let synced_at = self.batches.state.lock().synced_at;
        let most_memory = self.members.options.cache_bytes / 4;
        let most_memory = match synced_at.is_some_and(|at| at.elapsed() < SYNCING) {
            true => most_memory.min(SYNCED_BYTES_A_MEMBER * self.members.attached().len() as u64),
            false => most_memory,
        };
        let most_log = self.stripes.journal.entry_budget_bytes();
        move |batch, eighths| {
            batch.cost.memory_bytes > most_memory / 8 * eighths
                || batch.cost.log_bytes > most_log / 8 * eighths
                || batch.objects.len() > MAX_OBJECTS / 8 * eighths.min(8) as usize
        }
    }

    /// Whether a batch that is full of data can take a change of names. While that
    /// waits, the kernel lets nobody look in its directory.
    fn has_headroom(&self, batch: &Batch) -> bool {
        batch.objects.len() <= MAX_OBJECTS
            && batch.cost.log_bytes <= self.stripes.journal.entry_budget_bytes() * 3 / 2
            && batch.cost.memory_bytes <= self.members.options.cache_bytes * 3 / 8
    }

    /// Whether a change would have to wait for a commit.
    pub fn is_batch_full(&self) -> bool {
        let is_over = self.batch_limit();
        is_over(&self.batches.state.lock().open, 8)
    }

    /// Waits until there is room for more changes. Called before any lock is taken.
    pub fn make_room(&self, need: Need) -> Result<()> {
        self.await_room(need, false)
    }

    fn await_room(&self, need: Need, is_short_file: bool) -> Result<()> {
        self.members.writable()?;
        self.members.refresh_space();
        let is_over = self.batch_limit();
        let mut pending = self.batches.state.lock();

        // Committing at half the limit lets the writer fill one batch while the last is written.
        while is_over(&pending.open, 4) && pending.trouble.is_none() {
            if !std::mem::replace(&mut pending.is_wanted, true) {
                self.batches.work.notify_one();
            }
            let eighths = if is_short_file { 9 } else { 8 };
            if !is_over(&pending.open, eighths)
                || need != Need::Data && self.has_headroom(&pending.open)
            {
                break;
            }
            let commit = pending.open.commit;
            self.batches.progress.wait_for(&mut pending, COMMITTER_PATIENCE);
            // No thread commits while the array is being opened or closed.
            if pending.open.commit == commit && self.log.try_lock().is_some() {
                drop(pending);
                self.members.writable()?;
                _ = self.commit_if_due();
                pending = self.batches.state.lock();
            }
        }
        drop(pending);
        self.trouble(need)
    }

    /// While commits or checkpoints fail, only changes that free space are accepted.
    fn trouble(&self, need: Need) -> Result<()> {
        let pending = self.batches.state.lock();
        let is_full = pending.open.cost.memory_bytes + pending.closed.cost.memory_bytes
            > self.members.options.cache_bytes / 2;
        let trouble = pending.trouble;
        drop(pending);
        match trouble {
            Some(errno)
                if need != Need::Relief && (is_full || Error::Posix(errno).is(Errno::NOSPC)) =>
            {
                Err(Error::Posix(errno))
            }
            Some(_) if need != Need::Relief => self.members.writable(),
            _ => Ok(()),
        }
    }

    /// Runs a change, and if there is no space, once more after a checkpoint has freed what it can.
    pub fn change<T>(&self, need: Need, operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.change_sized(need, false, operation)
    }

    /// The same. A short file may overfill a batch a little, so as not to wait behind long ones.
    pub fn change_sized<T>(
        &self,
        need: Need,
        is_short_file: bool,
        mut operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        match self.await_room(need, is_short_file).and_then(|()| operation()) {
            Err(error) if error.is(Errno::NOSPC) => {
                // If the array has halted meanwhile, that is the cause.
                self.sync().or_else(|_| self.members.writable().and(Err(error)))?;
                operation()
            }
            result => result,
        }
    }
}
