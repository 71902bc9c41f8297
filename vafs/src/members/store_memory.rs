//! Shares one budget of memory among the stores on all devices.

use super::Members;

/// They have this much besides their part of the cache.
const OWN_BYTES: u64 = 16 << 20;

impl Members {
    /// What they take of the cache.
    pub fn cache_bytes_of_stores(&self) -> u64 {
        let has_device = self.disks(self.attached()).any(|disk| disk.is_device());
        if has_device { self.options.cache_bytes / 8 } else { 0 }
    }

    /// Follows each attachment.
    pub(super) fn share_store_memory(&self) {
        let count = self.superblock().members.len().max(self.attached().len()) as u64;
        let bytes = (OWN_BYTES + self.cache_bytes_of_stores()) / count;
        self.disks(self.attached()).for_each(|disk| disk.set_store_memory(bytes));
    }
}
