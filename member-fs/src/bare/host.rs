//! A block device of the host.

use super::geometry::{BLOCK, EXTENT};
use super::medium::Medium;
use super::{Result, SlowBlocks, signatures, sysfs};
use crate::{Fence, Location, block_ioctls, vectored, whereabouts};
use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::OwnedFd;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

/// The slow blocks of each device, keyed by the device's stamp. This is global because a mount opens each device
/// several times.
static SLOW_BLOCKS: Mutex<BTreeMap<u64, Arc<SlowBlocks>>> = Mutex::new(BTreeMap::new());

pub struct BlockDevice {
    /// The device's directory in sysfs, if the host has sysfs.
    sysfs: Option<PathBuf>,
    slow_blocks: Arc<SlowBlocks>,
    location: Location,
    drive: u64,
    /// The descriptor, and whether the device is held exclusively for writing.
    fd: RwLock<(Arc<OwnedFd>, bool)>,
    /// An `O_EXCL` descriptor, kept while the device is held for reading. It keeps filesystems from mounting the
    /// device, and keeps out writers of its whole disk or of its partitions.
    claim: Mutex<Option<OwnedFd>>,
    discards: AtomicBool,
    fence: OnceLock<Fence>,
}

fn open(path: &Path, flags: OFlags, number: Option<u64>) -> Result<(OwnedFd, u64)> {
    let fd = fs::open(path, flags | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?;
    let stat = fs::fstat(&fd)?;
    let is_same = FileType::from_raw_mode(stat.st_mode) == FileType::BlockDevice
        && number.is_none_or(|it| it == stat.st_rdev);
    if is_same { Ok((fd, stat.st_rdev)) } else { Err(Errno::NODEV) }
}

/// Sets or releases an open file description lock on the whole device. The alternatives do not work: readers cannot
/// share `O_EXCL`, and udev uses `flock` for its own purposes.
fn lock(fd: &OwnedFd, kind: libc::c_int) -> Result<()> {
    let range = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    fcntl(fd, FcntlArg::F_OFD_SETLK(&range)).map(drop).map_err(|errno| {
        match Errno::from_raw_os_error(errno as i32) {
            Errno::ACCESS => Errno::WOULDBLOCK,
            errno => errno,
        }
    })
}

impl BlockDevice {
    /// Opens the device read-only. `path` must be absolute and free of symlinks.
    pub fn open(path: PathBuf) -> Result<Self> {
        let (fd, number) = open(&path, OFlags::RDONLY, None)?;
        let sysfs = whereabouts::in_sysfs(number);
        let stamp = sysfs.as_deref().map_or(number, sysfs::stamp_of);
        Ok(Self {
            sysfs,
            slow_blocks: SLOW_BLOCKS.lock().entry(stamp).or_default().clone(),
            drive: whereabouts::drive_under(number).map_or(number, whereabouts::digest),
            location: Location { path, device: number, is_mount_point: true },
            fd: RwLock::new((fd.into(), false)),
            claim: Mutex::default(),
            discards: AtomicBool::new(true),
            fence: OnceLock::new(),
        })
    }

    fn fd(&self) -> Arc<OwnedFd> {
        self.fd.read().0.clone()
    }

    /// Whether the same disk is in use through another device node, as can happen with multipath.
    fn is_in_use_elsewhere(&self) -> bool {
        let is_same_disk = |other: &Self| {
            // Compare up to three times, because the other user may write between the two reads.
            (0..3).any(|_| match (self.read_blocks(0..EXTENT), other.read_blocks(0..EXTENT)) {
                (Ok(own), Ok(others)) => *own == *others && own.iter().any(|&byte| byte != 0),
                _ => false,
            })
        };
        let mut others = self
            .sysfs
            .iter()
            .flat_map(|dir| sysfs::namesakes(dir))
            .filter_map(|path| Self::open(path).ok());
        others.any(|other| {
            other.reopen(OFlags::RDONLY | OFlags::EXCL).err() == Some(Errno::BUSY)
                && is_same_disk(&other)
        })
    }

    fn reopen(&self, flags: OFlags) -> Result<OwnedFd> {
        if flags.contains(OFlags::RDWR)
            && self.sysfs.as_deref().is_some_and(sysfs::is_write_protected)
        {
            return Err(Errno::ROFS);
        }
        Ok(open(&self.location.path, flags, Some(self.location.device))?.0)
    }
}

/// Repeats `call` until all bytes are transferred. `call` gets the byte offset on the device, and how many bytes the
/// previous call transferred. Every error but `ENODEV` and `ENOMEM` becomes `EIO`: a device that reports `ENOSPC` or
/// refuses a transfer has failed.
fn transfer(
    address: u64,
    len_bytes: usize,
    mut call: impl FnMut(u64, usize) -> Result<usize>,
) -> Result<()> {
    let (mut done, mut last) = (0, 0);
    while done < len_bytes {
        last = match retry_on_intr(|| {
            call(address * BLOCK + done as u64, std::mem::take(&mut last))
        }) {
            Err(errno @ (Errno::NODEV | Errno::NOMEM)) => return Err(errno),
            Ok(0) | Err(_) => return Err(Errno::IO),
            Ok(len) => len,
        };
        done += last;
    }
    Ok(())
}

impl Medium for BlockDevice {
    fn location(&self) -> &Location {
        &self.location
    }

    fn drive(&self) -> u64 {
        self.drive
    }

    fn serial(&self) -> Option<String> {
        sysfs::serial_of(self.sysfs.as_ref()?)
    }

    fn objection(&self) -> Option<String> {
        sysfs::objection(self.sysfs.as_ref()?)
    }

    fn warning(&self) -> Option<String> {
        sysfs::warning(self.sysfs.as_ref()?)
    }

    fn slow_blocks(&self) -> &SlowBlocks {
        &self.slow_blocks
    }

    fn is_in_use(&self) -> Result<bool> {
        let is_held = self.fd.read().1 || self.claim.lock().is_some();
        match (!is_held).then(|| self.reopen(OFlags::RDONLY | OFlags::EXCL)) {
            Some(Err(Errno::BUSY)) => Ok(true),
            opened => opened.transpose().map(|_| self.is_in_use_elsewhere()),
        }
    }

    fn signature(&self) -> std::io::Result<Option<String>> {
        // The host may have cached what the device held before vafs wrote to it.
        _ = fs::fadvise(&*self.fd(), 0, None, fs::Advice::DontNeed);
        signatures::find(&self.location.path)
    }

    fn erase_signatures(&self) -> std::io::Result<()> {
        signatures::erase(&self.location.path)
    }

    fn forget_partitions(&self) {
        _ = block_ioctls::reread_partitions(&self.fd());
    }

    fn hold(&self, writes: bool) -> Result<()> {
        if writes && !self.fd.read().1 && self.is_in_use_elsewhere() {
            return Err(Errno::WOULDBLOCK);
        }
        let mut own = self.fd.write();
        if own.1 {
            return Ok(());
        } else if !writes {
            lock(&own.0, libc::F_RDLCK)?;
            // Failing to get the claim is fine, because another reader may have it.
            let mut claim = self.claim.lock();
            *claim = claim.take().or_else(|| self.reopen(OFlags::RDONLY | OFlags::EXCL).ok());
            return Ok(());
        }
        *self.claim.lock() = None;
        let fd = self
            .reopen(OFlags::RDWR | OFlags::EXCL)
            .map_err(|errno| if errno == Errno::BUSY { Errno::WOULDBLOCK } else { errno })?;
        lock(&own.0, libc::F_UNLCK).and_then(|()| lock(&fd, libc::F_WRLCK))?;
        *own = (fd.into(), true);
        Ok(())
    }

    fn allow_writes(&self) -> Result<()> {
        if !fs::fcntl_getfl(&*self.fd())?.contains(OFlags::RDWR) {
            self.fd.write().0 = self.reopen(OFlags::RDWR)?.into();
        }
        Ok(())
    }

    fn fence(&self) -> &OnceLock<Fence> {
        &self.fence
    }

    fn check(&self) -> Result<()> {
        let is_there =
            fs::stat(&self.location.path)?.st_rdev == self.location.device && self.blocks()? > 0;
        if is_there { Ok(()) } else { Err(Errno::NODEV) }
    }

    fn blocks(&self) -> Result<u64> {
        Ok(fs::seek(&*self.fd(), fs::SeekFrom::End(0))? / BLOCK)
    }

    fn read_unfenced(&self, address: u64, mut buffers: &mut [IoSliceMut<'_>]) -> Result<()> {
        let fd = self.fd();
        transfer(address, buffers.iter().map(|it| it.len()).sum(), |at_bytes, done| {
            IoSliceMut::advance_slices(&mut buffers, done);
            vectored::read(&fd, buffers, at_bytes)
        })
    }

    fn write_unfenced(&self, address: u64, mut buffers: &mut [IoSlice<'_>]) -> Result<()> {
        let fd = self.fd();
        transfer(address, buffers.iter().map(|it| it.len()).sum(), |at_bytes, done| {
            IoSlice::advance_slices(&mut buffers, done);
            vectored::write(&fd, buffers, at_bytes)
        })
    }

    fn flush_unfenced(&self) -> Result<()> {
        fs::fdatasync(&*self.fd())
    }

    fn discard_unfenced(&self, blocks: Range<u64>) {
        if self.discards.load(Relaxed)
            && block_ioctls::discard(&self.fd(), blocks.start * BLOCK..blocks.end * BLOCK)
                == Err(Errno::OPNOTSUPP)
        {
            self.discards.store(false, Relaxed);
        }
    }
}

impl Drop for BlockDevice {
    /// Unlocks explicitly. A child process that is just being started shares the descriptor, so closing it would not
    /// release the lock.
    fn drop(&mut self) {
        _ = lock(&self.fd(), libc::F_UNLCK);
    }
}
