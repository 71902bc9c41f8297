//! `preadv` and `pwritev` with neighbouring buffers joined, which safe slices cannot express.
//!
//! This matters for direct I/O: the kernel pins each buffer separately, however small it is, but can pin a whole huge
//! page at once if one buffer covers it.
#![allow(unsafe_code)]

use rustix::io::{Errno, Result};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};

const MAX_IOVECS: usize = libc::UIO_MAXIOV as usize;

/// Builds the iovecs for as many of the buffers as one system call accepts, joining buffers that are adjacent in
/// memory.
fn joined(buffers: impl Iterator<Item = (*mut u8, usize)>) -> Vec<libc::iovec> {
    let mut iovecs: Vec<libc::iovec> = Vec::new();
    for (start, len) in buffers {
        let is_full = iovecs.len() == MAX_IOVECS;
        match iovecs.last_mut() {
            Some(last) if last.iov_base.addr() + last.iov_len == start.expose_provenance() => {
                last.iov_len += len
            }
            _ if is_full => break,
            _ => iovecs.push(libc::iovec { iov_base: start.cast(), iov_len: len }),
        }
    }
    iovecs
}

fn offset(bytes: u64) -> Result<libc::off64_t> {
    bytes.try_into().map_err(|_| Errno::INVAL)
}

fn length(returned: isize) -> Result<usize> {
    let errno = |_| Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    returned.try_into().map_err(errno)
}

pub(crate) fn read(fd: &OwnedFd, buffers: &mut [IoSliceMut<'_>], at_bytes: u64) -> Result<usize> {
    let iovecs = joined(buffers.iter_mut().map(|buffer| (buffer.as_mut_ptr(), buffer.len())));
    let (count, at) = (iovecs.len() as i32, offset(at_bytes)?);
    // SAFETY: the iovecs cover only bytes of `buffers`, which are borrowed mutably for the call.
    length(unsafe { libc::preadv64(fd.as_raw_fd(), iovecs.as_ptr(), count, at) })
}

pub(crate) fn write(fd: &OwnedFd, buffers: &[IoSlice<'_>], at_bytes: u64) -> Result<usize> {
    let iovecs = joined(buffers.iter().map(|buffer| (buffer.as_ptr().cast_mut(), buffer.len())));
    let (count, at) = (iovecs.len() as i32, offset(at_bytes)?);
    // SAFETY: the iovecs cover only bytes of `buffers`, and the kernel only reads them.
    length(unsafe { libc::pwritev64(fd.as_raw_fd(), iovecs.as_ptr(), count, at) })
}
