//! Tracks the files that overlayfs is copying up from a lower layer into this filesystem.
//!
//! overlayfs sets a copy's size and owner after its mode and capabilities. The kernel then asks for setuid, setgid and
//! capabilities to be dropped, as for any `chown`, but the copy has to keep them. That is safe, because the file has no
//! name yet and only the kernel has it open.

use crate::types::Id;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::fs::OFlags;

#[derive(Default)]
pub struct CopyUps(Mutex<FxHashSet<Id>>);

impl CopyUps {
    /// Call this for each file that is created without a name. It is a copy-up unless `flags` has `O_TMPFILE`, which is
    /// always set when a program creates such a file.
    pub fn note_unnamed(&self, id: Id, flags: i32) {
        if !OFlags::from_bits_retain(flags as u32).contains(OFlags::TMPFILE) {
            self.0.lock().insert(id);
        }
    }

    /// Stops treating a file as a copy-up. Call this when the file gets a name or is closed.
    pub fn end(&self, id: Id) {
        self.0.lock().remove(&id);
    }

    pub fn has(&self, id: Id) -> bool {
        self.0.lock().contains(&id)
    }
}
