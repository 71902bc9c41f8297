//! Knows the files that overlayfs is copying up.
//!
//! It sets their size and owner after their mode and capabilities, and the kernel asks for those to be
//! dropped as for any `chown`. Such a file has no name yet, and only the kernel has it open.

use crate::types::Id;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::fs::OFlags;

#[derive(Default)]
pub struct CopyUps(Mutex<FxHashSet<Id>>);

impl CopyUps {
    /// For each file that is made without a name. A program's has `O_TMPFILE` among its flags.
    pub fn note_unnamed(&self, id: Id, flags: i32) {
        if !OFlags::from_bits_retain(flags as u32).contains(OFlags::TMPFILE) {
            self.0.lock().insert(id);
        }
    }

    /// When a file gets a name or is closed.
    pub fn end(&self, id: Id) {
        self.0.lock().remove(&id);
    }

    pub fn has(&self, id: Id) -> bool {
        self.0.lock().contains(&id)
    }
}
