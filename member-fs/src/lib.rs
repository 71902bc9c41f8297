//! The store under one member: the only code in vafs that touches a disk.
//!
//! Every call takes a handle and at most one name, and none follows a symlink. Nothing is durable
//! until it is synced, as in POSIX: a file's bytes and record by [`Store::sync`] on the file, a
//! name by [`Store::sync`] on its directory, and everything by [`Store::sync_all`].
//!
//! After a sync has failed, the host's cache may go on showing bytes that the disk never got. Only
//! [`Caching::Bypass`] sees past them, and [`Store::drop_cache`] must precede writing them again.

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

/// An open file or directory. Only the store that made it knows what is inside.
pub type Handle = Arc<dyn Any + Send + Sync>;

/// Some names of a directory, and the position of the rest.
pub type Names = (Vec<OsString>, Option<u64>);

/// Where stores are found.
pub trait Disks: Send + Sync {
    /// Opens the directory or the block device at `path` as a store. Writes nothing.
    fn open(&self, path: &Path) -> Result<Arc<dyn Store>>;
    /// The block devices that could be stores. It opens none.
    fn devices(&self) -> Vec<ListedDevice> {
        Vec::new()
    }
    /// What others know this host by.
    fn host_name(&self) -> String {
        rustix::system::uname().nodename().to_string_lossy().into_owned()
    }
    /// This host's clock, which also counts while it is suspended.
    fn uptime(&self) -> Duration {
        rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
    }
}

/// What a name leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// Anything else. vafs makes none of these, so it is somebody else's.
    Other,
}

/// The facts about a file or directory that vafs uses.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    /// What it is.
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
    /// Go to the disk itself. Offset, addresses and lengths are multiples of 4 KiB.
    Bypass,
}

/// The size of the filesystem that holds a store, and what is left of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// Its size, less what it keeps for root.
    pub total_bytes: u64,
    /// What an ordinary user may still write.
    pub free_bytes: u64,
    /// How many more files it can hold, or `u64::MAX` if it does not say.
    pub free_inodes: u64,
}

/// A stretch of a file that lies in one piece on the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where it is in the file.
    pub bytes: std::ops::Range<u64>,
    /// Where it begins on the disk. This is only good for putting reads in order.
    pub address_bytes: u64,
}

/// Where a store is.
#[derive(Clone, Debug)]
pub struct Location {
    /// Its absolute path, free of symlinks.
    pub path: PathBuf,
    /// Equal for stores that share their space.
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
    /// Equal for stores that fail together, such as those on partitions of one drive.
    fn drive(&self) -> u64 {
        self.location().device
    }
    /// What else can be done with it, if it is a whole device. Nobody else then keeps files in it.
    fn device(&self) -> Option<&dyn Device> {
        None
    }
    /// Tells this filesystem from any that it was copied from, and lasts across boots.
    fn filesystem_id(&self) -> u64 {
        0
    }
    /// The top directory.
    fn root(&self) -> Handle;
    /// Fails if the store's path no longer leads to it.
    fn check(&self) -> Result<()>;
    /// How much room there is.
    fn space(&self) -> Result<Space>;

    /// Opens a directory. Anything else under that name gives `ENOTDIR`.
    fn open_dir(&self, dir: &Handle, name: &OsStr) -> Result<Handle>;
    /// Opens a regular file. Anything else under that name gives `EISDIR`.
    fn open_file(&self, dir: &Handle, name: &OsStr, access: Access) -> Result<Handle>;
    /// Opens a regular file for reading by its inode number, if the store and the process can.
    /// The file may lie outside the store, so the caller must check its record. The number must
    /// have been in use on this very filesystem: ext4 may take any other for corruption.
    fn open_inode(&self, inode: u64) -> Result<Handle>;
    /// Takes the lock of a file until its handle is dropped, or fails with `EWOULDBLOCK`.
    /// It is exclusive if the file is open for writing, and shared otherwise.
    fn lock(&self, file: &Handle) -> Result<()>;

    /// Every name in a directory.
    fn list(&self, dir: &Handle) -> Result<Vec<OsString>>;
    /// About `most` of the names from a position on, which at first is 0, and the position of the
    /// rest if there may be more. A name that is there all along comes exactly once.
    fn list_some(&self, dir: &Handle, _from: u64, _most: usize) -> Result<Names> {
        Ok((self.list(dir)?, None))
    }
    /// Describes what a name leads to.
    fn stat_at(&self, dir: &Handle, name: &OsStr) -> Result<Stat>;
    /// The record of what a name leads to, if it has one.
    fn record_at(&self, dir: &Handle, name: &OsStr) -> Result<Option<Vec<u8>>>;
    /// Makes a directory.
    fn make_dir(&self, dir: &Handle, name: &OsStr) -> Result<()>;
    /// Gives a file another name. Fails with `EEXIST` if that is taken.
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
    /// Fills the buffer and returns true if that needs no waiting. Otherwise it may start the read.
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
    /// Says that what this handle writes to a range only serves snapshots, and is best kept apart.
    fn expect_kept(&self, _file: &Handle, _bytes: std::ops::Range<u64>) {}
    /// Starts to move what was written to a range out of the host's cache, without waiting.
    fn start_writeback(&self, _file: &Handle, _offset_bytes: u64, _len_bytes: u64) {}
    /// Has the host forget what it has cached of a file and takes to be on the disk.
    fn drop_cache(&self, _file: &Handle) {}
    /// The length that files like this one cannot pass, as far as the store can tell.
    fn max_file_bytes(&self, _file: &Handle) -> u64 {
        u64::MAX
    }
    /// Asks that overwriting an empty file's later contents take no new space, if the store can.
    fn keep_in_place(&self, _file: &Handle) {}
    /// Cuts or extends a file.
    fn set_len(&self, file: &Handle, len_bytes: u64) -> Result<()>;
    /// Gives back the space of a range, if the store can. Its bytes become unspecified.
    fn punch(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()>;
    /// Takes space for a range, if the store can, and extends the file over it.
    fn allocate(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()>;

    /// Makes a file's bytes and length durable, though not its record.
    fn sync_data(&self, file: &Handle) -> Result<()>;
    /// Makes a file with its record, or a directory's names and record, durable.
    fn sync(&self, handle: &Handle) -> Result<()>;
    /// Makes everything durable.
    fn sync_all(&self) -> Result<()>;
}
