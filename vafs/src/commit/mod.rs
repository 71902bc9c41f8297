//! Turns changes in memory into durable ones: transactions, batches, commits and checkpoints.
//!
//! An operation waits until the open batch can take it ([`Committer::change`]), locks its objects, and changes them
//! in a [`Transaction`]. A *commit* makes a batch durable in the log. A *checkpoint* later puts what the log holds
//! in its final place. A commit runs under the [`CommitLock`], on the array's commit thread or on the thread of an
//! `fsync`. A checkpoint usually runs on a thread of its own; see `lock/checkpoint.rs`. This layer guarantees that a commit holds whole transactions.
//!
//! # The committer's states
//!
//! | [`Phase`] | what the holder of the commit lock does | next |
//! | --- | --- | --- |
//! | `Idle` | Nothing with batches. | `Sealing` |
//! | `Closing` | Opens a new batch, and waits for the transactions of the old one to end. | `Sealing` |
//! | `Sealing` | Turns the closed batch's objects into blocks, parity and headers for the journal. | `Gathering` in a long write, otherwise `Logging` |
//! | `Gathering` | Has the members write the sealed streams, frees the memory of the batch before, and waits for the writer to fill another. | `LoggingAside` for an `fsync`, `Closing` if that batch is to join the commit, otherwise `Logging` |
//! | `LoggingAside` | Logs all that is sealed except the long writes, as a side entry. | `Gathering` |
//! | `Logging` | Writes and syncs the remaining streams, and then the log entry. The commit is now durable. | `Closing` on the first pass, otherwise `Idle` |
//!
//! Each commit makes a first pass through `Sealing` and `Logging` for whatever a failed commit has left, which is
//! usually nothing. So an `fsync` goes `Idle`, (`Sealing`, `Logging`,) `Closing`, `Sealing`, `Logging`, `Idle`.
//!
//! An error in any state leads to `Idle`. The changes stay in memory, the error is noted, and the commit thread
//! tries again twice a second. Meanwhile new changes are refused if space or memory is short, unless they free space.
//!
//! # When a commit begins
//!
//! | the open batch's `Urgency` | because | it is committed |
//! | --- | --- | --- |
//! | `Filling` | It is less than half full. | when it is half a second old |
//! | `Crowded` | Its 1,024th object has changed more than a record. | as soon as no checkpoint is under way |
//! | `Wanted` | It has over 2,048 objects, or half of what the log allows. | at once |
//! | `Streaming` | A long write has half filled its memory, or has come to a new segment when the batch is already large. | at once, and the commit may gather more |
//!
//! An `fsync` commits at once on its own thread, and ends any gathering. But beside another file's long write, it asks the
//! commit thread for a side entry; see `batches/aside.rs`. A change that finds the batch full waits
//! until it is closed; `batches/limits.rs` has the sizes.
//!
//! # Calls upwards
//!
//! A checkpoint updates the plain tree through [`NameWriter`]. Snapshots need no call: the catalog hands down the
//! latest snapshot of each volume ([`Batches::set_latest_snapshots`]), and transactions keep the versions that these
//! snapshots show.

mod back_pressure;
mod batches;
mod lock;
mod transaction;

pub(crate) use batches::{Arrival, Batches};
pub(crate) use lock::CommitLock;
pub(crate) use transaction::{LatestSnapshot, Touch, Transaction};

use crate::error::Result;
use crate::format::change::Changes;
use crate::journal::{Log, Shortfall};
use crate::members::Members;
use crate::objects::{Locked, Objects};
use crate::space::Need;
use crate::stripe::Stripes;
use crate::types::ObjectId;
use batches::{MANY_OBJECTS, MAX_OBJECTS};
use lock::{CheckpointBarrier, Guarded, Placer};
use std::sync::Arc;
use threads::Mutex;

/// The step of a checkpoint that brings the plain tree on each member in line with the committed names.
pub trait NameWriter: Send + Sync {
    /// Members that have no space for the names are added to `shortfall`.
    fn write_names(&self, changes: &Changes, shortfall: &mut Shortfall) -> Result<()>;
}

pub struct Committer {
    members: Arc<Members>,
    stripes: Arc<Stripes>,
    objects: Arc<Objects>,
    batches: Arc<Batches>,
    placer: Arc<Placer>,
    /// The commit lock.
    guarded: Mutex<Guarded>,
}

impl Committer {
    pub fn new(
        members: Arc<Members>,
        stripes: Arc<Stripes>,
        objects: Arc<Objects>,
        batches: Arc<Batches>,
        names: Arc<dyn NameWriter>,
        log: Log,
    ) -> Self {
        let placer = Arc::new(Placer::new(stripes.clone(), names));
        Self { members, stripes, objects, batches, placer, guarded: Mutex::new(Guarded::new(log)) }
    }

    pub fn batches(&self) -> &Batches {
        &self.batches
    }

    /// Begins a transaction in the open batch and includes `objects`, which must be loaded and confirmed. Until the
    /// transaction ends, the caller must not lock any object that other threads can reach.
    pub fn begin(&self, objects: &mut [&mut Locked<'_>], touch: Touch) -> Result<Transaction<'_>> {
        self.begin_for(Need::Removal, objects, touch)
    }

    /// Like `begin`, but `need` says how much of the members' free-space margin may be used for the versions that the
    /// transaction keeps for snapshots.
    pub fn begin_for(
        &self,
        need: Need,
        objects: &mut [&mut Locked<'_>],
        touch: Touch,
    ) -> Result<Transaction<'_>> {
        self.members.writable()?;
        let transaction = Transaction::new(self, self.batches.join()?, need);
        for object in objects.iter_mut() {
            transaction.include(object, touch)?;
        }
        Ok(transaction)
    }

    /// If the object's subfile link was found to be wrong, adds the object to the open batch, so that the next
    /// checkpoint rewrites the link. The caller must not have a transaction open.
    pub fn relink(&self, object: &mut Locked<'_>) {
        if object.take_wrong_link() {
            _ = self.begin(&mut [object], Touch::Record);
        }
    }

    /// Takes the commit lock, and waits for the checkpoint that is under way. The caller must not hold the lock of any object.
    pub fn lock(&self) -> CommitLock<'_> {
        self.lock_beside_checkpoint().exclusive()
    }

    fn lock_beside_checkpoint(&self) -> CommitLock<'_> {
        CommitLock::beside_checkpoint(self, self.guarded.lock())
    }

    /// Takes the commit lock if it is free. A checkpoint may be under way.
    pub fn try_lock(&self) -> Option<CommitLock<'_>> {
        self.guarded.try_lock().map(|state| CommitLock::beside_checkpoint(self, state))
    }

    /// Waits for the checkpoint that is under way, if there is one.
    pub fn await_checkpoint(&self) {
        drop(self.lock());
    }

    /// Keeps checkpoints from writing to subfiles, so that a repair can safely be written after its object has been
    /// unlocked. Take this barrier before locking the object.
    pub fn hold_off_checkpoints(&self) -> CheckpointBarrier<'_> {
        self.placer.hold_off()
    }

    /// Makes every change so far durable, for a program that waits in `fsync`.
    pub fn commit(&self) -> Result<()> {
        self.commit_for(None)
    }

    /// Like `commit`. For an `fsync` of one `object`, this may leave out other files' long writes that are still going on.
    pub fn commit_for(&self, object: Option<ObjectId>) -> Result<()> {
        self.members.ownership().check_lease()?;
        if self.members.read_only().is_some() {
            return self.check_nothing_uncommitted();
        }
        let _span = tracing::debug_span!("fsync", commit = self.batches.open_commit()).entered();
        if object.is_some_and(|id| self.batches.await_side_entry(id)) {
            self.batches.note_synced();
            return self.members.ownership().check_lease();
        }
        let wanted = self.batches.hurry();
        let mut commits = self.lock_beside_checkpoint();
        // The previous holder of the lock may have made the wanted commit already.
        let result = if self.batches.durable() >= wanted { Ok(()) } else { commits.commit() };
        self.batches.note_synced();
        commits.hand_over();
        self.members.ownership().check_lease().and(result)
    }

    /// Commits the open batch, unless another thread does so first or an `fsync` has only just returned.
    pub fn commit_if_due(&self) -> Result<()> {
        self.commit_when_due(false)
    }

    /// Like `commit_if_due`, but may gather further batches of a long write into the commit. Only the commit thread
    /// calls this: a writer would be waiting for batches that the writer itself has to fill.
    pub fn gather_and_commit(&self) -> Result<()> {
        self.commit_when_due(true)
    }

    fn commit_when_due(&self, gathers: bool) -> Result<()> {
        let wanted = self.batches.open_commit();
        let mut commits = self.lock_beside_checkpoint();
        let result =
            if self.batches.is_due(wanted) { commits.gather_and_commit(gathers) } else { Ok(()) };
        commits.hand_over();
        result
    }

    /// Makes every change so far durable, and then makes a checkpoint.
    pub fn sync(&self) -> Result<()> {
        if self.members.read_only().is_some() {
            return self.check_nothing_uncommitted();
        }
        self.batches.hurry();
        self.lock().sync()
    }

    /// On a read-only array, fails if any change is uncommitted. A change can slip in just before the array becomes
    /// read-only, and must not be reported as durable. After an internal error this always fails, because the batches
    /// may have lost track of a change.
    fn check_nothing_uncommitted(&self) -> Result<()> {
        let is_in_doubt =
            self.batches.has_uncommitted() || self.members.history().has_internal_error();
        if is_in_doubt { self.members.writable() } else { Ok(()) }
    }

    /// Whether so many objects await a checkpoint that it should start now, without waiting for a pause in activity.
    /// The limit is higher for objects of which only the record changed, because records are quick to write.
    pub fn has_many_logged(&self) -> bool {
        let (all, essential) = self.stripes.journal().logged_objects();
        essential >= MANY_OBJECTS || all >= MAX_OBJECTS
    }

    pub fn has_only_records_logged(&self) -> bool {
        matches!(self.stripes.journal().logged_objects(), (1.., 0))
    }

    /// Sets a feature flag in the superblock durably. Call this before the feature is first used, with no object
    /// locked.
    pub fn require_feature(&self, feature: u64) -> Result<()> {
        let commits = self.lock_beside_checkpoint();
        match self.members.superblock().features.read_only & feature {
            0 => commits.writer().update(|it| it.features.read_only |= feature),
            // An earlier update that failed may have set the flag in memory only.
            _ => commits.writer().settle(),
        }
    }

    /// Makes sure that the superblock's id limit is ahead of the ids that will be given out next. Call this, with no
    /// object locked, before each operation that creates an object which programs will see.
    pub fn reserve_ids(&self) -> Result<()> {
        let ids = self.objects.ids();
        if ids.wanted_limit().is_none() {
            return Ok(());
        }
        let commits = self.lock_beside_checkpoint();
        if let Some(limit) = ids.wanted_limit() {
            commits.writer().update(|superblock| superblock.id_limit = limit)?;
            ids.note_durable(Some(limit));
        }
        Ok(())
    }

    /// Lowers the superblock's id limit to the first unused id. Call this once the array accepts no more changes.
    pub fn release_ids(&self) {
        let commits = self.lock();
        let limit = self.objects.ids().unused();
        if self.members.superblock().id_limit > limit {
            _ = commits.writer().update(|superblock| superblock.id_limit = limit);
        }
    }
}
