//! Discards (trims) the free blocks of members on devices, in the background.

use super::{Disk, Io};
use crate::members::disk::Lane;
use crate::types::Slots;
use std::sync::Arc;
use std::time::Duration;
use threads::Instant;

/// One round of discards starts no further piece after this long.
const DISCARD_TIME: Duration = Duration::from_millis(100);

impl Io<'_> {
    /// Starts a round of discards on each device that is due for one. After a round, a device rests for as long as the
    /// round took, so discards use at most half of its time. They run in the bulk lane, in small pieces, so that no
    /// program and no commit waits for more than one piece.
    pub fn start_discards(&self) {
        let is_due = |disk: &Arc<Disk>| {
            disk.has_discards()
                && disk.discard_at.lock().take_if(|at| at.remaining().is_zero()).is_some()
        };
        let slots = if self.members.options().discard && self.members.writable().is_ok() {
            self.members.admitted()
        } else {
            Slots::NONE
        };
        for disk in self.members.disks().among(slots).filter(is_due) {
            let own = disk.clone();
            disk.queue.push_in_turn(Lane::Bulk, move || {
                let began = Instant::now();
                while own.has_discards()
                    && began.elapsed() < DISCARD_TIME
                    && own.on_device(|it| it.discard_some()).is_ok()
                {}
                *own.discard_at.lock() = Some(Instant::now() + began.elapsed());
            });
        }
    }
}
