//! Changes a mount while it is served: its flags, and the open array behind it.

use super::MountFlags;
use super::adapter::Adapter;
use crate::error::{Error, Result, refuse};
use crate::fs::Fs;
use parking_lot::RwLock;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use threads::Instant;

/// How long the requests under way are given to end.
const MAX_DRAINING: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(5);

/// A request holds this for reading while its listener serves it. A thread that it is handed to
/// holds the adapter itself.
pub type Gate = Arc<RwLock<Arc<Adapter>>>;

/// Changes a mount that is being served.
pub struct Remounter(pub(super) Gate);

impl Remounter {
    /// Gives the kernel's mount at `at` these flags. That takes root, and leaves the daemon as it is.
    pub fn tell_kernel(at: &Path, flags: MountFlags, is_read_only: bool) -> std::io::Result<()> {
        Ok(rustix::mount::mount_remount(at, flags.for_kernel(is_read_only), "")?)
    }

    /// Has the daemon follow these flags.
    pub fn set_flags(&self, flags: MountFlags) {
        self.0.read().set_flags(flags);
    }

    /// Holds back requests while `reopen` closes the array and opens it again, and then serves what that
    /// returns. The kernel's mount must be read-only meanwhile.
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
        // Members that came back may have brought newer data.
        if !is_same {
            page_cache.forget_everything(fs.held());
        }
        Ok(())
    }
}
