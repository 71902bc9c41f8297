//! Gives an older array keyed checksums, and its devices twins and more labels.

use super::{Members, UpdatePermit};
use crate::block::Summer;
use crate::error::Result;
use crate::format::superblock::Features;
use crate::types::Slots;
use std::sync::atomic::Ordering::Relaxed;

impl Members {
    pub fn is_upgraded(&self) -> bool {
        self.is_upgraded.load(Relaxed)
    }

    pub fn summer(&self) -> Summer {
        Summer { array: self.array, is_keyed: self.is_upgraded() }
    }

    /// Safe to cut and repeat. A device that is away follows when it is back.
    pub fn upgrade(&self, permit: &UpdatePermit) -> Result<()> {
        self.update(permit, |it| it.features.incompatible |= Features::UPGRADED)?;
        self.is_upgraded.store(true, Relaxed);
        self.upgrade_devices(self.admitted())
    }

    pub fn upgrade_devices(&self, slots: Slots) -> Result<()> {
        let due = self.disks(slots).filter(|disk| disk.is_device() && self.is_upgraded());
        self.write_each(due.map(|disk| disk.stamp.slot).collect(), |disk| {
            disk.on_device(|device| device.upgrade()).map(drop)
        })
    }
}
