//! The block device that a `fuseblk` mount needs. Nothing is ever read from it or written to it.
#![allow(unsafe_code)]

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
};
use rustix::fs::{MemfdFlags, memfd_create, symlinkat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use std::fs::File;
use std::io::{Error, ErrorKind, Result};
use std::os::fd::AsRawFd;

/// How often to try for a loop device. Another program may take a free device before it is configured here.
const MAX_TRIES: usize = 64;
const DEVICE_BYTES: u64 = 4096;

/// A loop device. The kernel frees it once this value is dropped and no mount uses the device.
pub struct LoopDevice {
    path: String,
    _open: File,
}

fn checked(returned: libc::c_int) -> Result<libc::c_int> {
    if returned < 0 { Err(Error::last_os_error()) } else { Ok(returned) }
}

impl LoopDevice {
    pub fn new() -> Result<Self> {
        let open = |path: &str| File::options().read(true).write(true).open(path);
        let control = open("/dev/loop-control")?;
        let backing = File::from(memfd_create("vafs", MemfdFlags::CLOEXEC)?);
        backing.set_len(DEVICE_BYTES)?;
        // SAFETY: `loop_config` holds only integers, so all zeros is a valid value.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = backing.as_raw_fd() as u32;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
        for _ in 0..MAX_TRIES {
            // SAFETY: this request takes no argument.
            let number = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) };
            let path = format!("/dev/loop{}", checked(number)?);
            let device = open(&path)?;
            // SAFETY: this request reads a `loop_config`, which outlives the call.
            let configured =
                unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) };
            match checked(configured) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
                result => return result.map(|_| Self { path, _open: device }),
            }
        }
        Err(ErrorKind::ResourceBusy.into())
    }

    /// Runs `work` on a thread whose working directory has a symlink called `name` to the device. The mount table shows
    /// the path by which the device was given, so mounting through the symlink shows `name` and not a meaningless
    /// `/dev/loop3`.
    pub fn as_named(
        &self,
        name: &str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let context = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let dir = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        symlinkat(&self.path, &dir, name)?;
        let thread = threads::spawn("mounter", move || {
            // SAFETY: the thread gets a working directory of its own, and still shares descriptors.
            unsafe { unshare_unsafe(UnshareFlags::FS) }?;
            rustix::process::fchdir(&dir)?;
            work()
        })?;
        thread.join().unwrap_or(Err(ErrorKind::Other.into()))
    }
}
