//! The store under one member: the only code in vafs that touches a disk.
//!
//! Calls name a file by a directory handle and a single name, never by a path, and none follows a symlink. As in POSIX,
//! nothing is durable until it is synced: a file's bytes and record by `Store::sync` on the file, a name by
//! `Store::sync` on its directory, and everything by `Store::sync_all`.
//!
//! After a sync has failed, the host's cache may go on showing bytes that the disk never got. Only a read with
//! `Caching::Bypass` shows what the disk has. Call `Store::drop_cache` before writing those bytes again, or the new
//! write may not reach the disk either.

mod bare;
mod block_ioctls;
mod by_inode;
mod device;

mod local;
pub mod sim;
mod vectored;
mod whereabouts;

#[cfg(feature = "fuzzing")]
pub use bare::fuzzing;
pub use bare::{LeaseArea, LeaseBlock, MIN_DEVICE_BYTES};
pub use device::{Condition, Device, Fence, ListedDevice, Occupant, Owner, Reading, Records};
pub use local::LocalDisks;

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::io::{IoSlice, IoSliceMut, Result};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// An open file or directory. It is opaque to everything but the store that returned it.
pub type Handle = Arc<dyn Any + Send + Sync>;

/// Some names of a directory, and the position at which to continue listing if there may be more.
pub type Names = (Vec<OsString>, Option<u64>);

/// Finds and opens stores: the host's real ones, or simulated ones.
pub trait Disks: Send + Sync {
    /// Opens the directory or the block device at `path` as a store. Writes nothing.
    fn open(&self, path: &Path) -> Result<Arc<dyn Store>>;
    /// Lists the block devices that could be stores, without opening any.
    fn devices(&self) -> Vec<ListedDevice> {
        Vec::new()
    }
    /// The name by which other hosts know this host.
    fn host_name(&self) -> String {
        rustix::system::uname().nodename().to_string_lossy().into_owned()
    }
    /// The time since this host booted, including time spent suspended.
    fn uptime(&self) -> Duration {
        rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
    }
}

/// The type of a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// Anything else, such as a symlink. vafs never creates these, so the entry belongs to somebody else.
    Other,
}

/// The facts about a file or directory that vafs uses.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    /// Whether it is a file or a directory.
    pub kind: Kind,
    /// Its inode number, never 0.
    pub inode: u64,
    /// Its length.
    pub len_bytes: u64,
    /// How many names it has.
    pub links: u64,
}

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading.
    Read,
    /// Reading and writing.
    Write,
    /// Reading and writing; an empty file is made if there is none.
    Create,
}

/// Whether a transfer goes through the host's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// Go through the cache.
    Keep,
    /// Use direct I/O. The offset, and the buffers' addresses and lengths, must be multiples of 4 KiB.
    Bypass,
}

/// The size of the filesystem that holds a store, and what is left of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// The filesystem's size, minus the blocks that only root may use.
    pub total_bytes: u64,
    /// What an ordinary user may still write.
    pub free_bytes: u64,
    /// How many more files the filesystem can hold, or `u64::MAX` if it reports no limit.
    pub free_inodes: u64,
}

/// A range of a file that is contiguous on the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The range's byte offsets in the file.
    pub bytes: std::ops::Range<u64>,
    /// Where the range begins on the disk. Use this only to sort reads.
    pub address_bytes: u64,
}

/// Where a store is.
#[derive(Clone, Debug)]
pub struct Location {
    /// Its absolute path, free of symlinks.
    pub path: PathBuf,
    /// Identifies the filesystem or device. Stores with the same value share their free space.
    pub device: u64,
    /// Whether a filesystem is mounted at the path, or the store is a whole device.
    pub is_mount_point: bool,
}

/// One directory tree of private regular files, each with one small attribute: its record.
///
/// Errors carry the errno that Linux would give.
pub trait Store: Send + Sync {
    /// Where the store is.
    fn location(&self) -> &Location;
    /// Identifies the physical drive. Stores with the same value fail together, such as two partitions of one drive.
    fn drive(&self) -> u64 {
        self.location().device
    }
    /// The device-level operations, if the store is on a bare device. Only vafs keeps files in such a store.
    fn device(&self) -> Option<&dyn Device> {
        None
    }
    /// An id that distinguishes this filesystem from one that its files were copied from. It is stable across reboots.
    fn filesystem_id(&self) -> u64 {
        0
    }
    /// The top directory.
    fn root(&self) -> Handle;
    /// Fails if the store's path no longer leads to it.
    fn check(&self) -> Result<()>;
    /// The total and free space.
    fn space(&self) -> Result<Space>;

    /// Opens a directory. Anything else under that name gives `ENOTDIR`.
    fn open_dir(&self, dir: &Handle, name: &OsStr) -> Result<Handle>;
    /// Opens a regular file. Anything else under that name gives `EISDIR`.
    fn open_file(&self, dir: &Handle, name: &OsStr, access: Access) -> Result<Handle>;
    /// Opens a regular file for reading by its inode number, if the store supports that and the process is allowed to.
    /// The file may lie outside the store, so the caller must check its record. The number must once have been in use
    /// on this same filesystem: given any other, ext4 may report itself as corrupt.
    fn open_inode(&self, inode: u64) -> Result<Handle>;
    /// Locks a file until its handle is dropped, or fails with `EWOULDBLOCK`. The lock is exclusive if the file is open
    /// for writing, and shared otherwise.
    fn lock(&self, file: &Handle) -> Result<()>;

    /// Every name in a directory.
    fn list(&self, dir: &Handle) -> Result<Vec<OsString>>;
    /// Lists about `most` names, starting at position `from`, which is 0 for the first call. Also returns the next
    /// position if there may be more. A name that exists throughout the listing is returned exactly once.
    fn list_some(&self, dir: &Handle, _from: u64, _most: usize) -> Result<Names> {
        Ok((self.list(dir)?, None))
    }
    /// Like `stat`, for the entry `name` in `dir`.
    fn stat_at(&self, dir: &Handle, name: &OsStr) -> Result<Stat>;
    /// Like `record`, for the entry `name` in `dir`.
    fn record_at(&self, dir: &Handle, name: &OsStr) -> Result<Option<Vec<u8>>>;
    /// Makes a directory.
    fn make_dir(&self, dir: &Handle, name: &OsStr) -> Result<()>;
    /// Creates a hard link. Fails with `EEXIST` if the new name is taken.
    fn link(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()>;
    /// Moves a name. Fails with `EEXIST` if the new one is taken.
    fn rename(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()>;
    /// Removes a name that is not a directory.
    fn remove_file(&self, dir: &Handle, name: &OsStr) -> Result<()>;
    /// Removes an empty directory.
    fn remove_dir(&self, dir: &Handle, name: &OsStr) -> Result<()>;

    /// Describes an open file or directory.
    fn stat(&self, handle: &Handle) -> Result<Stat>;
    /// The record of an open file or directory, if it has one.
    fn record(&self, handle: &Handle) -> Result<Option<Vec<u8>>>;
    /// Replaces the record of an open file or directory.
    fn set_record(&self, handle: &Handle, record: &[u8]) -> Result<()>;
    /// Fills the buffers, and returns fewer bytes than they hold only at the end of the file.
    fn read(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSliceMut<'_>],
        caching: Caching,
    ) -> Result<usize>;
    /// The extents that begin before `end_bytes`, if the store can tell.
    fn extents(&self, _file: &Handle, _end_bytes: u64) -> Option<Vec<Extent>> {
        None
    }

    /// Says that a range will be read soon, so that many reads can be under way at once.
    fn announce_read(&self, _file: &Handle, _offset_bytes: u64, _len_bytes: u64) {}
    /// Fills the buffer and returns true if that is possible without waiting. Otherwise returns false, and may start
    /// the read in the background.
    fn read_if_ready(&self, _file: &Handle, _offset_bytes: u64, _buffer: &mut [u8]) -> bool {
        false
    }
    /// Writes all of the buffers.
    fn write(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSlice<'_>],
        caching: Caching,
    ) -> Result<()>;
    /// Hints that only snapshots need what this handle will write to a range, so that the store can place it apart from
    /// other data.
    fn expect_kept(&self, _file: &Handle, _bytes: std::ops::Range<u64>) {}

    /// Like `expect_kept`, for bytes that are parity, and so are seldom read.
    fn expect_parity(&self, _file: &Handle, _bytes: std::ops::Range<u64>) {}
    /// Starts to move what was written to a range out of the host's cache, without waiting.
    fn start_writeback(&self, _file: &Handle, _offset_bytes: u64, _len_bytes: u64) {}
    /// Drops a file's clean pages from the host's cache.
    fn drop_cache(&self, _file: &Handle) {}
    /// The maximum length of a file like this one, as far as the store can tell.
    fn max_file_bytes(&self, _file: &Handle) -> u64 {
        u64::MAX
    }
    /// Turns off copy-on-write for a file, if the store can, so that overwriting it takes no new space. Call this while
    /// the file is still empty.
    fn keep_in_place(&self, _file: &Handle) {}
    /// Truncates or extends a file.
    fn set_len(&self, file: &Handle, len_bytes: u64) -> Result<()>;
    /// Gives back the space of a range, if the store can. Its bytes become unspecified.
    fn punch(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()>;
    /// Preallocates space for a range, if the store can, and extends the file to cover the range.
    fn allocate(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()>;

    /// Makes a file's bytes and length durable, though not its record.
    fn sync_data(&self, file: &Handle) -> Result<()>;
    /// Makes a file with its record, or a directory's names and record, durable.
    fn sync(&self, handle: &Handle) -> Result<()>;
    /// Makes everything durable.
    fn sync_all(&self) -> Result<()>;
}
