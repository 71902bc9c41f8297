//! The progress of catch-up (rebuild) on one member, kept here until a checkpoint saves it in the superblock.
//!
//! The job reports its progress here, and the journal takes the progress out before it syncs the member. So progress is
//! saved only after a sync that covers the repairs behind it.

use crate::format::superblock::Cursor;
use crate::types::ObjectId;
use rangemap::RangeSet;
use threads::Mutex;

#[derive(Default)]
pub struct CatchUp(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    /// The objects that catch-up has brought up to date since its progress was last taken out.
    ids: RangeSet<u64>,
    partial: Option<Cursor>,
    /// Catch-up has visited every id below this, whether or not that progress has been saved.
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
    /// A counter that rises when the member misses a change or may have lost writes. If it rises during a piece of
    /// catch-up work, that work does not count.
    pub fn restarts(&self) -> u64 {
        self.0.lock().restarts
    }

    pub fn has_passed(&self, id: ObjectId) -> bool {
        id.0 < self.0.lock().passed
    }

    pub fn note_passed(&self, below: ObjectId) {
        self.0.lock().passed = below.0;
    }

    /// Records that every id below `end` is up to date, except those in `refused`, and that the job has
    /// reached `partial`.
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

    /// Discards the progress on the objects in `missed`, because the member has missed another change to them.
    pub fn undo(&self, missed: &RangeSet<u64>) {
        let mut progress = self.0.lock();
        for ids in missed.iter() {
            progress.ids.remove(ids.clone());
        }
        progress.restart();
    }

    /// Discards all unsaved progress, because the repairs may not have reached the disk.
    pub(in crate::members) fn undo_all(&self) {
        let mut progress = self.0.lock();
        progress.ids.clear();
        progress.restart();
    }
}
