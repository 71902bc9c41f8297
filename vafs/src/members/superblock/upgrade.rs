//! Upgrades an older array to keyed checksums. Its devices also get more copies of their label, and *twins*: second
//! copies of the blocks from which everything else in a store is found.

use super::SuperblockWriter;
use crate::error::Result;
use crate::format::superblock::Features;
use crate::types::Slots;
use std::sync::atomic::Ordering::Relaxed;

impl SuperblockWriter {
    /// Upgrades the array and its admitted devices. Safe to interrupt and run again. A device that is away is upgraded
    /// when it is admitted again.
    pub fn upgrade(&self) -> Result<()> {
        self.update(|it| it.features.incompatible |= Features::UPGRADED)?;
        self.members.is_upgraded.store(true, Relaxed);
        self.upgrade_devices(self.members.admitted())
    }

    pub fn upgrade_devices(&self, slots: Slots) -> Result<()> {
        let due = self
            .members
            .disks()
            .among(slots)
            .filter(|disk| disk.is_device() && self.members.is_upgraded());
        self.members.io().write_each(due.map(|disk| disk.stamp.slot).collect(), |disk| {
            disk.on_device(|device| device.upgrade()).map(drop)
        })
    }
}
