//! A store that is a directory of the host. Files are 0600, directories 0700, records an xattr.

use crate::bare::{Bare, BlockDevice, list_devices};
use crate::{
    Access, Caching, Disks, Extent, Handle, Kind, ListedDevice, Location, Names, Space, Stat, Store,
};
use crate::{by_inode, vectored, whereabouts};
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Resource, getrlimit};
use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, IoSlice, IoSliceMut, Result};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

const RECORD: &str = "user.vafs";
const MAX_RECORD_BYTES: usize = 1024;
const MAX_UNSYNCED: usize = 16;
const EXT4_MAGIC: u32 = 0xef53;
const FUSE_MAGIC: u32 = 0x6573_5546;
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// The directories and block devices of the host.
#[derive(Clone, Copy, Debug, Default)]
pub struct LocalDisks;

impl Disks for LocalDisks {
    fn devices(&self) -> Vec<ListedDevice> {
        list_devices()
    }

    fn open(&self, path: &Path) -> Result<Arc<dyn Store>> {
        let path = path.canonicalize()?;
        if path.metadata()?.file_type().is_block_device() {
            return Ok(Arc::new(Bare::new(Arc::new(BlockDevice::open(path)?))));
        }
        let root = fs::open(&path, DIRECTORY, Mode::empty())?;
        let (stat, device) = (fs::fstat(&root)?, whereabouts::of(&root)?);
        let magic = fs::fstatfs(&root)?.f_type as u32;
        let is_mount_point = device.is_mount_point;
        Ok(Arc::new(Local {
            location: Location { path, device: device.filesystem, is_mount_point },
            drive: device.drive,
            filesystem_id: fs::fstatvfs(&root)?.f_fsid,
            root_inode: (stat.st_dev, stat.st_ino),
            root: Open::handle(root, false),
            opens_inodes: AtomicBool::new(magic == EXT4_MAGIC),
            unsynced: (magic == FUSE_MAGIC).then(Mutex::default),
            unreported: Mutex::default(),
        }))
    }
}

struct Local {
    location: Location,
    root: Handle,
    drive: u64,
    filesystem_id: u64,
    /// The `st_dev` and `st_ino` of the top directory.
    root_inode: (u64, u64),
    opens_inodes: AtomicBool,
    /// On a FUSE filesystem, the handles with unsynced changes, and otherwise `None`. `syncfs` does not reach a FUSE
    /// daemon, so `sync_all` has to sync these one by one.
    unsynced: Option<Mutex<Vec<Handle>>>,
    /// On a FUSE filesystem, the error of a sync of one handle, which the next `sync_all` has to report too.
    unreported: Mutex<Option<Errno>>,
}

struct Open {
    fd: OwnedFd,
    writable: bool,
    /// The same file with `O_DIRECT`, if the filesystem allows that.
    direct: OnceLock<Option<OwnedFd>>,
    /// The error of a sync that the store made on its own, which the handle's user has yet to be told.
    unreported: Mutex<Option<Errno>>,
}

impl Open {
    fn handle(fd: OwnedFd, writable: bool) -> Handle {
        Arc::new(Self { fd, writable, direct: OnceLock::new(), unreported: Mutex::default() })
    }

    fn of(handle: &Handle) -> &Self {
        handle.downcast_ref().expect("a handle goes back to the store that made it")
    }

    /// Runs one read or write. If it should bypass the cache but the filesystem refuses direct I/O, drops that range
    /// from the cache and uses buffered I/O, so that a read still comes from the disk.
    fn transfer(
        &self,
        caching: Caching,
        (offset_bytes, len_bytes): (u64, usize),
        mut call: impl FnMut(&OwnedFd) -> rustix::io::Result<usize>,
    ) -> Result<usize> {
        if caching == Caching::Bypass {
            let mode = if self.writable { OFlags::RDWR } else { OFlags::RDONLY };
            let direct = self.direct.get_or_init(|| reopen(&self.fd, mode | OFlags::DIRECT).ok());
            match direct.as_ref().map(|direct| retry_on_intr(|| call(direct))) {
                None | Some(Err(Errno::INVAL)) => self.drop_cache(offset_bytes, len_bytes as u64),
                Some(result) => return Ok(result?),
            }
        }
        Ok(retry_on_intr(|| call(&self.fd))?)
    }

    /// Drops a range's clean pages from the host's cache, and starts writing its dirty pages. A length of 0 means up to
    /// the end of the file.
    fn drop_cache(&self, offset_bytes: u64, len_bytes: u64) {
        _ = fs::fadvise(&self.fd, offset_bytes, len_bytes.try_into().ok(), fs::Advice::DontNeed);
    }
}

fn fd(handle: &Handle) -> &OwnedFd {
    &Open::of(handle).fd
}

fn proc_path(fd: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

fn reopen(fd: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
    Ok(fs::open(proc_path(fd), flags | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty())
        .or_else(|_| fs::open(proc_path(fd), flags | OFlags::CLOEXEC, Mode::empty()))?)
}

/// Refuses a name that would lead out of its directory.
fn one(name: &OsStr) -> Result<&OsStr> {
    let leads_out = name == "." || name == ".." || name.as_bytes().contains(&b'/');
    if leads_out { Err(Errno::INVAL.into()) } else { Ok(name) }
}

#[allow(clippy::unnecessary_cast)] // The width of `st_nlink` depends on the architecture.
fn describe(stat: fs::Stat) -> Stat {
    let kind = match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        _ => Kind::Other,
    };
    Stat { kind, inode: stat.st_ino, len_bytes: stat.st_size as u64, links: stat.st_nlink as u64 }
}

fn regular(fd: &OwnedFd) -> Result<()> {
    if describe(fs::fstat(fd)?).kind == Kind::File { Ok(()) } else { Err(Errno::ISDIR.into()) }
}

fn get_record(get: impl FnOnce(&mut [u8]) -> rustix::io::Result<usize>) -> Result<Option<Vec<u8>>> {
    let mut buffer = [0; MAX_RECORD_BYTES];
    match get(&mut buffer) {
        Ok(len) => Ok(Some(buffer[..len].to_vec())),
        Err(Errno::NODATA | Errno::RANGE) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Syncs a handle that another thread may be using. The kernel reports an error only once, so it is kept for that thread too.
fn sync_for_user(handle: &Handle) -> rustix::io::Result<()> {
    fs::fsync(fd(handle)).inspect_err(|&errno| *Open::of(handle).unreported.lock() = Some(errno))
}

impl Local {
    fn changed(&self, handle: &Handle) -> Result<()> {
        let Some(unsynced) = &self.unsynced else { return Ok(()) };
        let mut unsynced = unsynced.lock();
        if !unsynced.iter().any(|other| Arc::ptr_eq(other, handle)) {
            unsynced.push(handle.clone());
        }
        if unsynced.len() > MAX_UNSYNCED {
            sync_for_user(&unsynced.remove(0))
                .inspect_err(|&errno| *self.unreported.lock() = Some(errno))?;
        }
        Ok(())
    }

    /// Runs `sync` on a handle. Also fails if a sync that the store made on that handle has failed.
    fn sync_one(
        &self,
        handle: &Handle,
        sync: fn(BorrowedFd<'_>) -> rustix::io::Result<()>,
    ) -> Result<()> {
        let unsynced = self.unsynced.as_ref().map(Mutex::lock);
        let result = sync(fd(handle).as_fd());
        if unsynced.is_some() && result.is_err() {
            *self.unreported.lock() = result.err();
        }
        Ok(Open::of(handle).unreported.lock().take().map_or(result, Err)?)
    }

    fn fallocate(&self, file: &Handle, flags: FallocateFlags, at: u64, len: u64) -> Result<()> {
        match retry_on_intr(|| fs::fallocate(fd(file), flags, at, len)) {
            Ok(()) | Err(Errno::OPNOTSUPP) => self.changed(file),
            Err(error) => Err(error.into()),
        }
    }
}

impl Store for Local {
    fn location(&self) -> &Location {
        &self.location
    }

    fn drive(&self) -> u64 {
        self.drive
    }

    fn filesystem_id(&self) -> u64 {
        self.filesystem_id
    }

    fn root(&self) -> Handle {
        self.root.clone()
    }

    fn check(&self) -> Result<()> {
        let stat = fs::stat(&self.location.path)?;
        if (stat.st_dev, stat.st_ino) == self.root_inode {
            Ok(())
        } else {
            Err(Errno::NODEV.into())
        }
    }

    fn space(&self) -> Result<Space> {
        let stat = fs::fstatvfs(fd(&self.root))?;
        let reserved_blocks = stat.f_bfree.saturating_sub(stat.f_bavail);
        Ok(Space {
            total_bytes: stat
                .f_blocks
                .saturating_sub(reserved_blocks)
                .saturating_mul(stat.f_frsize),
            free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            free_inodes: if stat.f_files == 0 { u64::MAX } else { stat.f_favail },
        })
    }

    fn open_dir(&self, dir: &Handle, name: &OsStr) -> Result<Handle> {
        let opened = fs::openat(fd(dir), one(name)?, DIRECTORY | OFlags::NOFOLLOW, Mode::empty());
        Ok(Open::handle(opened?, false))
    }

    fn open_file(&self, dir: &Handle, name: &OsStr, access: Access) -> Result<Handle> {
        let (name, flags) = (one(name)?, OFlags::NOFOLLOW | OFlags::CLOEXEC);
        if access == Access::Create {
            let new = flags | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
            match fs::openat(fd(dir), name, new, Mode::RUSR | Mode::WUSR) {
                Ok(file) => return self.changed(dir).map(|()| Open::handle(file, true)),
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // Somebody may have put a device or FIFO here, and merely opening one can have an effect. So check the type
        // through an `O_PATH` descriptor first.
        let found = fs::openat(fd(dir), name, flags | OFlags::PATH, Mode::empty())?;
        regular(&found)?;
        let writable = access != Access::Read;
        let file = reopen(&found, if writable { OFlags::RDWR } else { OFlags::RDONLY })?;
        // Turn off the host's read-ahead. vafs does its own, which skips parity blocks.
        fs::fadvise(&file, 0, None, fs::Advice::Random)?;
        Ok(Open::handle(file, writable))
    }

    fn open_inode(&self, inode: u64) -> Result<Handle> {
        if !self.opens_inodes.load(Relaxed) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let found = by_inode::open_path(fd(&self.root).as_fd(), inode).inspect_err(|error| {
            if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported) {
                self.opens_inodes.store(false, Relaxed);
            }
        })?;
        regular(&found)?;
        let file = reopen(&found, OFlags::RDONLY)?;
        fs::fadvise(&file, 0, None, fs::Advice::Random)?;
        Ok(Open::handle(file, false))
    }

    fn lock(&self, file: &Handle) -> Result<()> {
        let operation = match Open::of(file).writable {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        Ok(fs::flock(fd(file), operation)?)
    }

    fn list(&self, dir: &Handle) -> Result<Vec<OsString>> {
        Ok(self.list_some(dir, 0, usize::MAX)?.0)
    }

    fn list_some(&self, dir: &Handle, from: u64, most: usize) -> Result<Names> {
        let (mut entries, mut names) = (fs::Dir::read_from(fd(dir))?, Vec::new());
        if from != 0 {
            entries.seek(from as i64)?;
        }
        for entry in entries {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            names.extend(one(name).ok().map(OsStr::to_owned));
            if names.len() >= most {
                return Ok((names, Some(entry.offset() as u64)));
            }
        }
        Ok((names, None))
    }

    fn stat_at(&self, dir: &Handle, name: &OsStr) -> Result<Stat> {
        Ok(describe(fs::statat(fd(dir), one(name)?, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    fn record_at(&self, dir: &Handle, name: &OsStr) -> Result<Option<Vec<u8>>> {
        let path = proc_path(fd(dir)).join(one(name)?);
        get_record(|buffer| fs::lgetxattr(path, RECORD, buffer))
    }

    fn make_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        fs::mkdirat(fd(dir), one(name)?, Mode::RWXU)?;
        self.changed(dir)
    }

    fn link(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        fs::linkat(fd(dir), one(name)?, fd(to_dir), one(to_name)?, AtFlags::empty())?;
        self.changed(to_dir)
    }

    fn rename(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        let (from, to) = (one(name)?, one(to_name)?);
        match fs::renameat_with(fd(dir), from, fd(to_dir), to, fs::RenameFlags::NOREPLACE) {
            // Network filesystems do not support `RENAME_NOREPLACE`, so check for the new name by hand.
            Err(Errno::INVAL) if self.stat_at(to_dir, to).is_ok() => Err(Errno::EXIST),
            Err(Errno::INVAL) => fs::renameat(fd(dir), from, fd(to_dir), to),
            result => result,
        }?;
        self.changed(dir).and_then(|()| self.changed(to_dir))
    }

    fn remove_file(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        fs::unlinkat(fd(dir), one(name)?, AtFlags::empty())?;
        self.changed(dir)
    }

    fn remove_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        fs::unlinkat(fd(dir), one(name)?, AtFlags::REMOVEDIR)?;
        self.changed(dir)
    }

    fn stat(&self, handle: &Handle) -> Result<Stat> {
        Ok(describe(fs::fstat(fd(handle))?))
    }

    fn record(&self, handle: &Handle) -> Result<Option<Vec<u8>>> {
        get_record(|buffer| fs::fgetxattr(fd(handle), RECORD, buffer))
    }

    fn set_record(&self, handle: &Handle, record: &[u8]) -> Result<()> {
        fs::fsetxattr(fd(handle), RECORD, record, fs::XattrFlags::empty())?;
        self.changed(handle)
    }

    fn read(
        &self,
        file: &Handle,
        offset_bytes: u64,
        mut buffers: &mut [IoSliceMut<'_>],
        caching: Caching,
    ) -> Result<usize> {
        let mut done = 0;
        while !buffers.is_empty() {
            let range = (offset_bytes + done as u64, buffers.iter().map(|it| it.len()).sum());
            let read = |fd: &OwnedFd| vectored::read(fd, buffers, range.0);
            match Open::of(file).transfer(caching, range, read)? {
                0 => break,
                len => {
                    done += len;
                    IoSliceMut::advance_slices(&mut buffers, len);
                }
            }
        }
        Ok(done)
    }

    fn extents(&self, file: &Handle, end_bytes: u64) -> Option<Vec<Extent>> {
        let extent = |it: fiemap::FiemapExtent| Extent {
            bytes: it.fe_logical..it.fe_logical.saturating_add(it.fe_length),
            address_bytes: it.fe_physical,
        };
        let extents = fiemap::Fiemap::new(fd(file)).map(|it| it.map(extent).ok());
        extents.take_while(|it| it.as_ref().is_none_or(|it| it.bytes.start < end_bytes)).collect()
    }

    fn announce_read(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) {
        _ = fs::fadvise(fd(file), offset_bytes, len_bytes.try_into().ok(), fs::Advice::WillNeed);
    }

    fn read_if_ready(&self, file: &Handle, offset_bytes: u64, buffer: &mut [u8]) -> bool {
        let (len, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
        // Never try this on FUSE, which may wait for its daemon despite `RWF_NOWAIT`.
        self.unsynced.is_none()
            && rustix::io::preadv2(fd(file), &mut [IoSliceMut::new(buffer)], offset_bytes, flags)
                == Ok(len)
    }

    fn write(
        &self,
        file: &Handle,
        mut offset_bytes: u64,
        mut buffers: &mut [IoSlice<'_>],
        caching: Caching,
    ) -> Result<()> {
        IoSlice::advance_slices(&mut buffers, 0);
        while !buffers.is_empty() {
            let write = |fd: &OwnedFd| vectored::write(fd, buffers, offset_bytes);
            let range = (offset_bytes, buffers.iter().map(|it| it.len()).sum());
            match Open::of(file).transfer(caching, range, write)? {
                0 => return Err(Errno::IO.into()),
                len => {
                    offset_bytes += len as u64;
                    IoSlice::advance_slices(&mut buffers, len);
                }
            }
        }
        self.changed(file)
    }

    fn start_writeback(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) {
        Open::of(file).drop_cache(offset_bytes, len_bytes);
    }

    fn drop_cache(&self, file: &Handle) {
        Open::of(file).drop_cache(0, 0);
    }

    /// Finds the limit by binary search, without writing: a filesystem refuses a seek past its maximum file size.
    fn max_file_bytes(&self, file: &Handle) -> u64 {
        let can_seek = |to| fs::seek(fd(file), fs::SeekFrom::Start(to)) != Err(Errno::INVAL);
        let with_bit = |most: u64, bit: u32| Some(most | 1 << bit).filter(|&to| can_seek(to));
        let most = (0..63).rev().fold(0, |most, bit| with_bit(most, bit).unwrap_or(most));
        most.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX))
    }

    /// Does the same as `chattr +C`, which turns off copy-on-write on btrfs.
    fn keep_in_place(&self, file: &Handle) {
        if let Ok(flags) = fs::ioctl_getflags(fd(file)) {
            _ = fs::ioctl_setflags(fd(file), flags | fs::IFlags::NOCOW);
        }
    }

    fn set_len(&self, file: &Handle, len_bytes: u64) -> Result<()> {
        fs::ftruncate(fd(file), len_bytes)?;
        self.changed(file)
    }

    fn punch(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.fallocate(file, flags, offset_bytes, len_bytes)
    }

    fn allocate(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        self.fallocate(file, FallocateFlags::empty(), offset_bytes, len_bytes)
    }

    fn sync_data(&self, file: &Handle) -> Result<()> {
        self.sync_one(file, |fd| fs::fdatasync(fd))
    }

    fn sync(&self, handle: &Handle) -> Result<()> {
        self.sync_one(handle, |fd| fs::fsync(fd))
    }

    fn sync_all(&self) -> Result<()> {
        if let Some(unsynced) = &self.unsynced {
            let mut unsynced = unsynced.lock();
            let errors: Vec<_> =
                unsynced.drain(..).filter_map(|it| sync_for_user(&it).err()).collect();
            self.unreported.lock().take().or(errors.first().copied()).map_or(Ok(()), Err)?;
        }
        Ok(fs::syncfs(fd(&self.root))?)
    }
}
