//! Turns changes in memory into durable ones: transactions, batches, commits and checkpoints.
//!
//! An operation waits until the open batch can take it ([`Committer::change`]), locks its objects, and changes them
//! in a [`Transaction`]. A *commit* makes a batch durable in the log. A *checkpoint* later puts what the log holds
//! in its final place. Both run under the [`CommitLock`], on the array's commit thread or on the thread of an
//! `fsync`. This layer guarantees that a commit holds whole transactions.
//!
//! # The committer's states
//!
//! | [`Phase`] | what the holder of the commit lock does | next |
//! | --- | --- | --- |
//! | `Idle` | Nothing with batches. | `Sealing` to commit, or `Checkpointing` |
//! | `Closing` | Opens a new batch, and waits for the transactions of the old one to end. | `Sealing` |
//! | `Sealing` | Turns the closed batch's objects into blocks, parity and headers for the journal. | `Gathering` in a long write, otherwise `Logging` |
//! | `Gathering` | Has the members write the sealed streams, and waits for the writer to fill another batch. | `Closing` if that batch is to join the commit, otherwise `Logging` |
//! | `Logging` | Writes and syncs the remaining streams, and then the log entry. The commit is now durable. | `Closing` on the first pass, otherwise `Idle` |
//! | `Checkpointing` | Writes the logged changes to the subfiles and the plain tree, syncs, and updates the superblock. | `Idle` |
//!
//! Each commit makes a first pass through `Sealing` and `Logging` for whatever a failed commit has left, which is
//! usually nothing. So an `fsync` goes `Idle`, (`Sealing`, `Logging`,) `Closing`, `Sealing`, `Logging`, `Idle`.
//!
//! An error in any state leads to `Idle`. The changes stay in memory, the error is noted, and the commit thread
//! tries again twice a second. Meanwhile new changes are refused if space or memory is short, unless they free space.
//!
//! # When a commit begins
//!
//! | the open batch is | because | it is committed |
//! | --- | --- | --- |
//! | `Filling` | It is less than half full. | when it is half a second old |
//! | `Wanted` | It has 256 objects, or half of what the log allows. | at once |
//! | `Streaming` | A long write has half filled its memory, or has come to a new segment. | at once, and the commit may gather more |
//!
//! An `fsync` commits at once on its own thread, and ends any gathering. A change that finds the batch full waits
//! until it is closed; `batches/limits.rs` has the sizes.
//!
//! # Calls upwards
//!
//! A checkpoint updates the plain tree through [`NameWriter`]. Snapshots need no call: the catalog hands down the
//! newest snapshot of each volume ([`Batches::set_latest_snapshots`]), and transactions keep versions for those.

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
use batches::{MANY_OBJECTS, MAX_OBJECTS};
use std::sync::Arc;
use std::time::Duration;
use threads::{Mutex, RwLock, RwLockReadGuard};

/// A commit costs each member three seeks. So for this long it takes in the further batches of a
/// stream, while the members write the earlier ones.
const GATHERING: Duration = Duration::from_millis(250);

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
    names: Arc<dyn NameWriter>,
    /// The commit lock.
    log: Mutex<Log>,
    /// A checkpoint holds this alone while it writes to subfiles. Repairs share it.
    in_place: RwLock<()>,
}

/// While this lives, no checkpoint writes to a subfile.
pub struct CheckpointBarrier<'a> {
    _in_place: RwLockReadGuard<'a, ()>,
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
        Self {
            members,
            stripes,
            objects,
            batches,
            names,
            log: Mutex::new(log),
            in_place: RwLock::default(),
        }
    }

    pub fn batches(&self) -> &Batches {
        &self.batches
    }

    /// Joins the open batch with objects that are locked and confirmed. No lock on an object that
    /// others can reach may be taken until the transaction has ended.
    pub fn begin(&self, objects: &mut [&mut Locked<'_>], touch: Touch) -> Result<Transaction<'_>> {
        self.begin_for(Need::Removal, objects, touch)
    }

    /// Like `begin`. `need` says how much of the margin the versions may take that it keeps for snapshots.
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

    /// Has the next checkpoint rewrite an object's subfile link, if that was found wrong. No transaction may be open.
    pub fn relink(&self, object: &mut Locked<'_>) {
        if object.take_wrong_link() {
            _ = self.begin(&mut [object], Touch::Record);
        }
    }

    /// Takes the commit lock. No object may be locked.
    pub fn lock(&self) -> CommitLock<'_> {
        CommitLock::new(self, self.log.lock())
    }

    pub fn try_lock(&self) -> Option<CommitLock<'_>> {
        self.log.try_lock().map(|log| CommitLock::new(self, log))
    }

    /// Lets a repair be written after its object has been unlocked. It must be taken before the object's lock.
    pub fn hold_off_checkpoints(&self) -> CheckpointBarrier<'_> {
        CheckpointBarrier { _in_place: self.in_place.read() }
    }

    /// Makes every change so far durable, for a program that waits in `fsync`.
    pub fn commit(&self) -> Result<()> {
        self.members.ownership().check_lease()?;
        if self.members.read_only().is_some() {
            return self.check_nothing_uncommitted();
        }
        let wanted = self.batches.hurry();
        let _span = tracing::debug_span!("fsync", commit = wanted).entered();
        let mut commits = self.lock();
        // Whoever held the lock may have committed it already.
        let result = if self.batches.durable() >= wanted { Ok(()) } else { commits.commit() };
        self.batches.note_synced();
        commits.hand_over();
        self.members.ownership().check_lease().and(result)
    }

    /// Commits the open batch, unless another thread does so first.
    pub fn commit_if_due(&self) -> Result<()> {
        self.commit_within(Duration::ZERO)
    }

    /// Like `commit_if_due`, for the commit thread. It is no writer itself, so it can wait for a long write to go on.
    pub fn gather_and_commit(&self) -> Result<()> {
        self.commit_within(GATHERING)
    }

    fn commit_within(&self, gathering: Duration) -> Result<()> {
        let wanted = self.batches.open_commit();
        let mut commits = self.lock();
        let result =
            if self.batches.is_due(wanted) { commits.gather_and_commit(gathering) } else { Ok(()) };
        commits.hand_over();
        result
    }

    /// Makes every change so far durable, and puts it in place.
    pub fn sync(&self) -> Result<()> {
        if self.members.read_only().is_some() {
            return self.check_nothing_uncommitted();
        }
        self.batches.hurry();
        self.lock().sync()
    }

    /// A change can slip in just before the array becomes read-only. It must not be reported as durable.
    fn check_nothing_uncommitted(&self) -> Result<()> {
        if self.batches.has_uncommitted() { self.members.writable() } else { Ok(()) }
    }

    /// Whether so many objects await a checkpoint that it had better not wait for a pause. A record
    /// alone is quickly put in place, so there may be more of those.
    pub fn has_many_logged(&self) -> bool {
        let (all, essential) = self.stripes.journal().logged_objects();
        essential >= MANY_OBJECTS || all >= MAX_OBJECTS
    }

    pub fn has_only_records_logged(&self) -> bool {
        matches!(self.stripes.journal().logged_objects(), (1.., 0))
    }

    /// Makes a feature flag durable, before the feature is first used. No object may be locked.
    pub fn require_feature(&self, feature: u64) -> Result<()> {
        let commits = self.lock();
        match self.members.superblock().features.read_only & feature {
            0 => commits.writer().update(|it| it.features.read_only |= feature),
            // An update that failed may have set it in memory alone.
            _ => commits.writer().settle(),
        }
    }

    /// Makes sure that the superblock's limit is ahead of the next ids. It precedes each operation that makes an
    /// object which programs will see. No object may be locked.
    pub fn reserve_ids(&self) -> Result<()> {
        let ids = self.objects.ids();
        if ids.wanted_limit().is_none() {
            return Ok(());
        }
        let commits = self.lock();
        if let Some(limit) = ids.wanted_limit() {
            commits.writer().update(|superblock| superblock.id_limit = limit)?;
            ids.note_durable(Some(limit));
        }
        Ok(())
    }

    /// Gives back the ids that were reserved and not needed, once the array is shut.
    pub fn release_ids(&self) {
        let commits = self.lock();
        let limit = self.objects.ids().unused();
        if self.members.superblock().id_limit > limit {
            _ = commits.writer().update(|superblock| superblock.id_limit = limit);
        }
    }
}
