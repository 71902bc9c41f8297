//! Remembers writes that were accepted but could not be stored. As in Linux, the next sync reports the failure.
//!
//! A written block cannot be stored when its own member is away, and its group's parity cannot be computed because
//! another block of the group is damaged or away too.

use crate::error::{Error, Result};
use crate::types::ObjectId;
use std::collections::BTreeSet;
use threads::Mutex;

#[derive(Default)]
pub struct Unstored(Mutex<Untold>);

/// The failures that have not been reported yet. Each kind of sync reports a failure once.
#[derive(Default)]
struct Untold {
    /// The files whose next `fsync` fails.
    files: BTreeSet<ObjectId>,
    /// The last file that lost a write, to be reported by the next sync of the whole array.
    latest: Option<ObjectId>,
    /// Like `latest`, but for `sync` and `syncfs` from the kernel. It is separate because the error from such a sync
    /// may never reach the program.
    latest_for_kernel: Option<ObjectId>,
}

impl Unstored {
    pub(super) fn note(&self, id: ObjectId) {
        let mut untold = self.0.lock();
        untold.files.insert(id);
        untold.latest = Some(id);
        untold.latest_for_kernel = Some(id);
    }

    pub fn report_for(&self, id: ObjectId) -> Result<()> {
        if self.0.lock().files.remove(&id) { Err(Error::Lost(id.into())) } else { Ok(()) }
    }

    pub fn report_to_kernel(&self) -> Result<()> {
        self.0.lock().latest_for_kernel.take().map_or(Ok(()), |id| Err(Error::Lost(id.into())))
    }

    pub fn report_any(&self) -> Result<()> {
        self.0.lock().latest.take().map_or(Ok(()), |id| Err(Error::Lost(id.into())))
    }
}
