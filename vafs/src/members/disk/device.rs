//! The calls that apply only to a member on a bare device.

use super::Disk;
use member_fs::{Device, Handle};
use std::io;

impl Disk {
    /// Runs `call` on the member's device. Returns `None` if the member is a directory.
    pub fn on_device<T>(
        &self,
        call: impl FnOnce(&dyn Device) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        if self.is_device() { self.io()?.device().map(call).transpose() } else { Ok(None) }
    }

    /// Does one step of an audit. Returns `None` while steps remain, and after the last one the number of faults found.
    pub fn audit_some(&self, audit: &Handle) -> io::Result<Option<u64>> {
        let step = |device: &dyn Device| {
            self.queue.expect_reading_call();
            device.audit(audit)
        };
        Ok(self.on_device(step)?.unwrap_or(Some(0)))
    }

    pub fn is_device(&self) -> bool {
        self.store.device().is_some()
    }

    /// The sequence number of a device's journal, which rises with each durable change. `None` for a directory.
    pub fn sequence(&self) -> Option<u64> {
        self.store.device().map(Device::sequence)
    }

    pub fn needs_audit(&self) -> bool {
        self.store.device().is_some_and(Device::needs_audit)
    }

    pub(in crate::members) fn is_store_near_checkpoint(&self) -> bool {
        self.store.device().is_some_and(Device::is_near_checkpoint)
    }

    pub(in crate::members) fn checkpoint_store_early(&self) -> io::Result<()> {
        let checkpoint = |device: &dyn Device| {
            self.queue.expect_long_call();
            device.checkpoint_early()
        };
        self.on_device(checkpoint).map(drop)
    }

    pub fn has_hidden_files(&self) -> bool {
        self.store.device().is_some_and(Device::has_hidden_files)
    }

    pub(in crate::members) fn tune_store(&self, memory_bytes: u64, long_write_bytes: u64) {
        if let Some(device) = self.store.device() {
            device.set_memory(memory_bytes);
            device.expect_long_writes(long_write_bytes);
        }
    }

    pub(in crate::members) fn has_discards(&self) -> bool {
        self.store.device().is_some_and(Device::has_discards)
    }
}
