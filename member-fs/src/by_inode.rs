//! Opens a file by its inode number with `open_by_handle_at`, which `rustix` does not wrap.
#![allow(unsafe_code)]

use rustix::io::Errno;
use std::io::{Error, Result};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// `struct file_handle` holding a `FILEID_INO32_GEN`.
#[repr(C)]
struct FileHandle {
    bytes: u32,
    kind: i32,
    inode: u32,
    generation: u32,
}

/// Opens an inode of the filesystem that `mount` is on. Returns an `O_PATH` descriptor, so the open has no side effect
/// even if the inode is a device. Needs `CAP_DAC_READ_SEARCH`, and works only on ext4, where generation 0 matches any
/// generation.
pub(crate) fn open_path(mount: BorrowedFd<'_>, inode: u64) -> Result<OwnedFd> {
    let inode = u32::try_from(inode).map_err(|_| Errno::STALE)?;
    let handle = FileHandle { bytes: 8, kind: 1, inode, generation: 0 };
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: `handle` has the kernel's layout, states its own length and outlives the call.
    let fd = unsafe {
        libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const handle, flags)
    };
    if fd < 0 {
        return Err(Error::last_os_error());
    }
    // SAFETY: the call just returned this descriptor, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}
