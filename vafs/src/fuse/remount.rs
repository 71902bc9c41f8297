//! Remounts while requests are being served: changes the mount's flags, or closes and reopens the array behind it.

use super::MountFlags;
use super::adapter::Adapter;
use crate::error::{Error, Result, refuse};
use crate::fs::Fs;
use parking_lot::RwLock;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use threads::Instant;

/// How long `reopen` waits for the requests in progress to finish.
const MAX_DRAINING: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(5);

/// Lets `reopen` keep requests out. A listener holds the read lock while it serves a request. A request that is handed
/// to a worker thread holds a clone of the inner `Arc` instead. So `reopen` takes the write lock, and then waits until
/// no clone is left.
pub type Gate = Arc<RwLock<Arc<Adapter>>>;

/// Changes a mount that is being served.
pub struct Remounter(pub(super) Gate);

impl Remounter {
    /// Changes the kernel's flags for the mount at `at`. Needs root. The daemon's own flags are changed separately, by
    /// `set_flags`.
    pub fn tell_kernel(at: &Path, flags: MountFlags, is_read_only: bool) -> std::io::Result<()> {
        Ok(rustix::mount::mount_remount(at, flags.for_kernel(is_read_only), "")?)
    }

    /// Makes the daemon use these flags from now on.
    pub fn set_flags(&self, flags: MountFlags) {
        self.0.read().set_flags(flags);
    }

    /// Blocks requests while the callback `reopen` closes the array and opens it again, and then serves the `Fs` that
    /// the callback returns. The kernel's mount must be read-only meanwhile.
    pub fn reopen(&self, reopen: impl FnOnce() -> Result<Arc<Fs>>) -> Result<()> {
        let busy = || Error::Refused("programs are waiting for the array; try again later".into());
        let deadline = Instant::now() + MAX_DRAINING;
        let mut gate = self.0.try_write_for(MAX_DRAINING).ok_or_else(busy)?;
        while Arc::strong_count(&gate) > 1 && Instant::now() < deadline {
            threads::sleep(POLL);
        }
        let adapter = Arc::get_mut(&mut gate).ok_or_else(busy)?;
        let fs = reopen()?;
        if fs.identity() != adapter.fs.identity() {
            refuse!("the members now hold another array");
        }
        let is_same = fs.last_commit() == adapter.fs.last_commit();
        adapter.take_over(fs.clone());
        let page_cache = adapter.page_cache.clone();
        drop(gate);
        // Members that came back may have brought newer data, which makes the kernel's cache out of date.
        if !is_same {
            page_cache.forget_everything(fs.held());
        }
        Ok(())
    }
}
