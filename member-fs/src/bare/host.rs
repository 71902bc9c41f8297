//! A block device of the host.

use super::geometry::{BLOCK, MIN_DEVICE_BYTES};
use super::medium::Medium;
use super::{Result, signatures};
use crate::{Fence, ListedDevice, Location, block_ioctls, vectored, whereabouts};
use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub struct BlockDevice {
    location: Location,
    drive: u64,
    /// With whether it is open for writing, and so for nobody else.
    fd: RwLock<(Arc<OwnedFd>, bool)>,
    /// Keeps filesystems, and writers of its disk or its partitions, off it while it is only read.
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

/// `O_EXCL` cannot be shared among readers, and udev takes `flock` for its own purposes.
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

fn attribute(dir: &Path, name: &str) -> Option<String> {
    Some(std::fs::read_to_string(dir.join(name)).ok()?.trim().to_owned())
        .filter(|it| !it.is_empty())
}

fn serial_of(dir: &Path) -> Option<String> {
    if dir.join("partition").exists() {
        return Some(format!(
            "{} from sector {}",
            serial_of(dir.parent()?)?,
            attribute(dir, "start")?
        ));
    }
    let in_file = || {
        Some(format!(
            "{} from byte {}",
            attribute(dir, "loop/backing_file")?,
            attribute(dir, "loop/offset")?
        ))
    };
    let names = ["wwid", "device/wwid", "serial", "device/serial", "dm/uuid", "md/uuid"];
    names.into_iter().find_map(|name| attribute(dir, name)).or_else(in_file)
}

/// Those that could be members, without the ones that another device is built on.
pub fn list_devices() -> Vec<ListedDevice> {
    let listed = |entry: std::fs::DirEntry| {
        let (dir, name) = (entry.path(), entry.file_name().into_string().ok()?);
        let sectors: u64 = attribute(&dir, "size")?.parse().ok()?;
        let is_held = dir.join("holders").read_dir().is_ok_and(|mut it| it.next().is_some());
        let path = Path::new("/dev").join(name.replace('!', "/"));
        let node =
            path.metadata().ok().filter(|_| sectors * 512 >= MIN_DEVICE_BYTES && !is_held)?;
        let sequence = attribute(&dir, "diskseq").or_else(|| attribute(&dir, "../diskseq"));
        let stamp = whereabouts::digest((
            sectors,
            sequence,
            serial_of(&dir.canonicalize().ok()?),
            node.ino(),
        ));
        Some(ListedDevice { path, stamp })
    };
    let mut devices: Vec<_> = Path::new("/sys/class/block")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(listed)
        .collect();
    devices.sort_by(|a, b| a.path.cmp(&b.path));
    devices
}

impl BlockDevice {
    /// The path is absolute and free of symlinks.
    pub fn open(path: PathBuf) -> Result<Self> {
        let (fd, number) = open(&path, OFlags::RDONLY, None)?;
        Ok(Self {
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

    fn reopen(&self, flags: OFlags) -> Result<OwnedFd> {
        Ok(open(&self.location.path, flags, Some(self.location.device))?.0)
    }
}

/// Repeats a transfer until all is done. A device that is full or refuses has failed, whatever it says.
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
        serial_of(&whereabouts::in_sysfs(self.location.device)?)
    }

    fn is_in_use(&self) -> Result<bool> {
        let is_held = self.fd.read().1 || self.claim.lock().is_some();
        match (!is_held).then(|| self.reopen(OFlags::RDONLY | OFlags::EXCL)) {
            Some(Err(Errno::BUSY)) => Ok(true),
            opened => opened.transpose().map(|_| false),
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
        let mut own = self.fd.write();
        if own.1 {
            return Ok(());
        } else if !writes {
            lock(&own.0, libc::F_RDLCK)?;
            // Another reader may have it.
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
    /// A child process that is just being started has the descriptor too, and would keep the lock.
    fn drop(&mut self) {
        _ = lock(&self.fd(), libc::F_UNLCK);
    }
}
