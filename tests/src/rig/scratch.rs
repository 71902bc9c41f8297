//! Where a test works, how large it is, and the bytes that it writes.

use rustix::fs::{XattrFlags, setxattr, statvfs};
use tempfile::TempDir;

/// `full` if `VAFS_FULL=1`, else `quick`.
pub fn sized<T>(quick: T, full: T) -> T {
    if std::env::var("VAFS_FULL").is_ok_and(|it| it == "1") { full } else { quick }
}

/// A temporary directory: in memory if there is ample room and it takes xattrs, else in `TMPDIR`.
pub fn scratch() -> TempDir {
    let is_fit = |dir: &TempDir| {
        statvfs(dir.path()).is_ok_and(|it| it.f_bavail * it.f_frsize > 4 << 30)
            && setxattr(dir.path(), "user.probe", b"", XattrFlags::empty()).is_ok()
    };
    let in_memory = sized(TempDir::with_prefix_in("vafs-", "/dev/shm").ok(), None);
    in_memory.filter(is_fit).unwrap_or_else(|| TempDir::with_prefix("vafs-").unwrap())
}

/// Bytes that depend on the seed alone.
pub fn noise(seed: u64, len_bytes: u64) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
