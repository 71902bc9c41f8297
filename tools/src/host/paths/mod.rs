//! Filesystem calls with a time limit, for members and mount points, whose filesystems may hang.
//!
//! A path on which a call times out becomes *silent*: later calls on that path, or below it, fail at once.

mod calls;
mod worker;

pub use worker::{WORKER_NAME, dismiss_workers, work};

use calls::Call;
use serde::de::DeserializeOwned;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use vafs::MountFlags;

/// The default time limit. It equals a member's default deadline, which lets a sleeping disk spin up.
static LIMIT: Mutex<Duration> = Mutex::new(Duration::from_secs(30));
static SILENT: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn limit() -> Duration {
    *lock(&LIMIT)
}

pub fn set_limit(limit: Duration) {
    *lock(&LIMIT) = limit;
}

/// Forgets which paths have timed out, so that calls on them are tried again.
pub fn forget_silence() {
    lock(&SILENT).clear();
}

/// Whether an error means that the path's filesystem did not answer in time.
pub fn is_silence(error: &io::Error) -> bool {
    error.kind() == ErrorKind::TimedOut
}

fn call<T: DeserializeOwned>(call: Call, path: &Path, limit: Duration) -> io::Result<T> {
    let silence = || io::Error::new(ErrorKind::TimedOut, "its filesystem does not answer");
    let path = std::path::absolute(path)?;
    // Unmounting is the way out of a filesystem that hangs, so it is always tried.
    let is_unmount = matches!(call, Call::Unmount { .. } | Call::Abort);
    if !is_unmount && lock(&SILENT).iter().any(|silent| path.starts_with(silent)) {
        return Err(silence());
    }
    let Some(answer) = worker::ask(call, &path, limit) else {
        lock(&SILENT).push(path);
        return Err(silence());
    };
    Ok(serde_json::from_value(answer?)?)
}

/// The path made absolute and free of symlinks, as far as it exists.
pub fn canonical(path: &Path, limit: Duration) -> io::Result<PathBuf> {
    call::<std::ffi::OsString>(Call::Canonical, path, limit).map(PathBuf::from)
}

/// Follows symlinks, and fails if nothing is there.
pub fn is_dir(path: &Path) -> io::Result<bool> {
    call(Call::IsDir, path, limit())
}

/// Does not follow a symlink, and fails if nothing is there. So callers also use it to test whether a path exists.
pub fn is_symlink(path: &Path) -> io::Result<bool> {
    call(Call::IsSymlink, path, limit())
}

pub fn holds_files(dir: &Path) -> io::Result<bool> {
    call(Call::HoldsFiles, dir, limit())
}

/// Tests whether a filesystem responds. The kernel never answers `statfs` from its caches.
pub fn statfs(path: &Path, limit: Duration) -> io::Result<()> {
    call(Call::Statfs, path, limit)
}

pub fn create_dir_all(dir: &Path) -> io::Result<()> {
    call(Call::CreateDirAll, dir, limit())
}

pub fn remove_dir(dir: &Path) -> io::Result<()> {
    call(Call::RemoveDir, dir, limit())
}

pub fn unmount(at: &Path, lazily: bool, limit: Duration) -> io::Result<()> {
    call(Call::Unmount { lazily }, at, limit)
}

/// Changes a mount's flags. Fails unless the filesystem mounted at `at` has the device number `device`.
pub fn remount(
    at: &Path,
    device: [u32; 2],
    flags: MountFlags,
    read_only: bool,
    limit: Duration,
) -> io::Result<()> {
    call(Call::Remount { device, flags: flags.bits(), read_only }, at, limit)
}

/// Cuts a FUSE mount off from its daemon, and leaves it mounted.
pub fn abort(at: &Path, limit: Duration) -> io::Result<()> {
    call(Call::Abort, at, limit)
}
