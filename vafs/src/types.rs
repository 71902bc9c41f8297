//! The small types that every layer uses: ids, members, kinds, times and attributes.

use rustix::io::Errno;
use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};
use std::time::{SystemTime, UNIX_EPOCH};

pub(crate) const MAX_MEMBERS: usize = parity::MAX_SHARDS;
pub(crate) const SETGID: u16 = 0o2000;
pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_TARGET_BYTES: usize = 4095;
/// The xattr that gives a program privileges.
pub(crate) const CAPABILITY: &[u8] = b"security.capability";
pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// The largest file size. A mirrored file of this size, with its checksum rows, still fits in one subfile on ext4.
pub(crate) const MAX_FILE_BYTES: u64 = 15 << 40;

/// An inode number. An object keeps its number for life, and no other ever gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u64);

impl Id {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

/// The identity of a stored object. It never changes and is never reused.
///
/// An [`Id`] is an inode number. For an object of the present tree the two are equal, but an inode number can also
/// stand for an object as a snapshot shows it. Only `catalog::Inode` turns one into an `ObjectId`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId(pub u64);

impl ObjectId {
    pub const ROOT: Self = Self(Id::ROOT.0);
}

/// Gives the inode number that the object has in the present tree.
impl From<ObjectId> for Id {
    fn from(ObjectId(id): ObjectId) -> Self {
        Self(id)
    }
}

/// A member's place in the array, from 0. People see its number, which is one more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot(pub u8);

impl Slot {
    pub fn number(self) -> u8 {
        self.0 + 1
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "member {}", self.number())
    }
}

/// A set of members.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Slots(pub u32);

impl Slots {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u32::MAX);

    pub fn has(self, slot: Slot) -> bool {
        self.0 >> slot.0 & 1 == 1
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> + Clone {
        ones(self.0).map(|bit| Slot(bit as u8))
    }
}

/// The positions of the set bits, lowest first.
pub(crate) fn ones(mut bits: u32) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

impl From<Slot> for Slots {
    fn from(slot: Slot) -> Self {
        Self(1 << slot.0)
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        slots.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}

impl<T: Into<Slots>> BitOr<T> for Slots {
    type Output = Self;
    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Slots>> BitOrAssign<T> for Slots {
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}

impl BitAnd for Slots {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl<T: Into<Slots>> Sub<T> for Slots {
    type Output = Self;
    fn sub(self, other: T) -> Self {
        Self(self.0 & !other.into().0)
    }
}

/// What an object is. The numbers are those of `d_type`, and are written to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A Unix socket.
    Socket = 12,
}

impl Kind {
    pub(crate) fn from_number(number: u32) -> Option<Self> {
        use Kind::*;
        let kinds = [Fifo, CharDevice, Directory, BlockDevice, File, Symlink, Socket];
        kinds.into_iter().find(|&kind| kind as u32 == number)
    }
}

/// A time as `stat` gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Whole seconds since 1970, rounded down.
    pub seconds: i64,
    /// Nanoseconds after that, less than a second.
    pub nanos: u32,
}

impl Time {
    /// The present.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The current time by the clock of the `threads` crate, which seeded tests simulate.
    pub(crate) fn of_clock() -> Self {
        threads::system_time().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let seconds = nanos.div_euclid(1_000_000_000);
        let nanos = nanos.rem_euclid(1_000_000_000);
        Self { seconds: seconds as i64, nanos: nanos as u32 }
    }
}

bitflags::bitflags! {
    /// The flags of `chattr`, with Linux's values.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct InodeFlags: u32 {
        /// Nothing about the object may change, and neither may its names.
        const IMMUTABLE = 0x10;
        /// A file may only grow at its end, and a directory may only gain names.
        const APPEND = 0x20;
        /// Backup programs should skip the object. New objects inherit this flag from their directory.
        const NO_DUMP = 0x40;
    }
}

impl InodeFlags {
    /// The flags that forbid changes.
    pub(crate) const PROTECTING: Self = Self::IMMUTABLE.union(Self::APPEND);
}

/// What `stat` says of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attr {
    /// Its inode number.
    pub id: Id,
    /// What it is.
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its link count.
    pub links: u32,
    /// The device that a device node stands for.
    pub device: u32,
    /// Its length.
    pub size_bytes: u64,
    /// How many 4 KiB blocks of data it holds or has preallocated, not counting parity.
    pub used_blocks: u64,
    /// When it was last read.
    pub atime: Time,
    /// When its contents last changed.
    pub mtime: Time,
    /// When anything about it last changed.
    pub ctime: Time,
    /// What `lsattr` shows.
    pub flags: InodeFlags,
}

impl Attr {
    /// The id of the stored object. Use this only on stored attributes, whose `id` never has a snapshot's tag.
    pub(crate) fn object_id(&self) -> ObjectId {
        ObjectId(self.id.0)
    }

    /// A new, empty object that belongs to root and has no name yet.
    pub(crate) fn new(id: impl Into<Id>, kind: Kind, mode: u16, now: Time) -> Self {
        let id = id.into();
        let atime = now;
        let mtime = now;
        let ctime = now;
        Self {
            id,
            kind,
            mode,
            uid: 0,
            gid: 0,
            links: 0,
            device: 0,
            size_bytes: 0,
            used_blocks: 0,
            atime,
            mtime,
            ctime,
            flags: InodeFlags::empty(),
        }
    }
}

/// A count of bytes that prints as people read it: `1.5 GiB`.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_ilog(1024).unwrap_or(0) {
            0 => f.pad(&format!("{} B", self.0)),
            power => {
                let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
                f.pad(&format!("{:.1} {unit}", self.0 as f64 / 1024_f64.powi(power as i32)))
            }
        }
    }
}

/// The redundancy of a directory's files. The variants are ordered from weakest to strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Policy {
    /// Use the parent directory's policy, or the array's parity if no directory above has a policy.
    #[default]
    Inherit,
    /// Survive the loss of this many members. If the array's parity is higher, that applies.
    Parity(u8),
    /// A copy on every member.
    Mirror,
}

impl Policy {
    /// The parity that this policy gives in an array with `members` members.
    pub(crate) fn parity(self, members: usize, array_parity: usize) -> usize {
        let most = members.saturating_sub(1);
        match self {
            Self::Inherit => array_parity,
            Self::Parity(parity) => usize::from(parity).min(most).max(array_parity),
            Self::Mirror => most.max(array_parity),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inherit => f.pad("inherit"),
            Self::Parity(parity) => f.pad(&format!("parity {parity}")),
            Self::Mirror => f.pad("mirror"),
        }
    }
}

/// What to look for in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next data, as `SEEK_DATA`.
    Data,
    /// The next hole, as `SEEK_HOLE`.
    Hole,
}

pub(crate) fn check_xattr_name(name: &[u8]) -> Result<(), Errno> {
    let spaces = [&b"user."[..], b"trusted.", b"security."];
    match spaces.into_iter().find_map(|space| name.strip_prefix(space)) {
        _ if !(1..=MAX_NAME_BYTES).contains(&name.len()) => Err(Errno::RANGE),
        None if name != ACCESS_ACL && name != DEFAULT_ACL => Err(Errno::OPNOTSUPP),
        Some(b"") => Err(Errno::INVAL),
        _ => Ok(()),
    }
}
