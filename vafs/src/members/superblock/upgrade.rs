//! Gives an older array keyed checksums, and its devices twins and more labels.

use super::SuperblockWriter;
use crate::error::Result;
use crate::format::superblock::Features;
use crate::types::Slots;
use std::sync::atomic::Ordering::Relaxed;

impl SuperblockWriter {
    /// Safe to cut and repeat. A device that is away follows when it is back.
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
