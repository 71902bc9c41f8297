//! Writes that were accepted and then had nowhere to go. As in Linux, the next sync reports that.
//!
//! That happens to a block when its own member is away, and its group can get no parity because
//! another of its blocks is damaged or away too.

use crate::error::{Error, Result};
use crate::types::ObjectId;
use std::collections::BTreeSet;
use threads::Mutex;

#[derive(Default)]
pub struct Unstored(Mutex<Untold>);

#[derive(Default)]
struct Untold {
    /// For a sync of each of these files.
    files: BTreeSet<ObjectId>,
    /// For a sync of the whole array.
    latest: Option<ObjectId>,
    /// For one that the kernel asks for, of which the caller may never hear.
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
