//! What catch-up has done on one member, until a checkpoint saves that in the superblock.
//!
//! The job reports its progress here, and the journal takes it out before it syncs the member. So
//! progress is saved only after a sync that began later than the repairs that it stands for.

use crate::format::superblock::Cursor;
use crate::types::ObjectId;
use rangemap::RangeSet;
use threads::Mutex;

#[derive(Default)]
pub struct CatchUp(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    /// The objects that are up to date.
    ids: RangeSet<u64>,
    partial: Option<Cursor>,
    /// Catch-up has been past every id below this, whether or not it has saved its place since.
    passed: u64,
    restarts: u64,
}

impl Progress {
    fn restart(&mut self) {
        self.partial = None;
        self.restarts += 1;
    }
}

impl CatchUp {
    /// Rises when the member misses a change, which voids the work that is under way.
    pub fn restarts(&self) -> u64 {
        self.0.lock().restarts
    }

    pub fn has_passed(&self, id: ObjectId) -> bool {
        id.0 < self.0.lock().passed
    }

    pub fn note_passed(&self, below: ObjectId) {
        self.0.lock().passed = below.0;
    }

    /// Every id below `end` is up to date but the `refused`, and the job is at `partial`.
    pub fn note_done(&self, end: u64, refused: &RangeSet<u64>, partial: Cursor) {
        let mut progress = self.0.lock();
        progress.ids.insert(0..end);
        for ids in refused.iter() {
            progress.ids.remove(ids.clone());
        }
        progress.partial = Some(partial);
    }

    pub fn has_unsaved(&self) -> bool {
        let progress = self.0.lock();
        !progress.ids.is_empty() || progress.partial.is_some()
    }

    pub fn take_unsaved(&self) -> (RangeSet<u64>, Option<Cursor>) {
        let mut progress = self.0.lock();
        (std::mem::take(&mut progress.ids), progress.partial.take())
    }

    /// The member has missed a change to these objects.
    pub fn undo(&self, missed: &RangeSet<u64>) {
        let mut progress = self.0.lock();
        for ids in missed.iter() {
            progress.ids.remove(ids.clone());
        }
        progress.restart();
    }

    /// What was written may not have reached the disk.
    pub(in crate::members) fn undo_all(&self) {
        let mut progress = self.0.lock();
        progress.ids.clear();
        progress.restart();
    }
}
