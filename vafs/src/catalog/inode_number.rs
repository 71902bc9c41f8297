//! What an inode number stands for: an object of the present tree, an object in a snapshot, or a `.snapshots`.
//!
//! The low 49 bits are the object's id. The bits above them are 0 in the present tree, all ones for the
//! `.snapshots` of the volume with that id, and otherwise the *tag* of a snapshot.

use crate::error::Result;
use crate::format::catalog::Snap;
use crate::types::{Id, ObjectId};
use rustix::io::Errno;

const ID_BITS: u32 = 49;
const SNAPSHOTS_DIR_BITS: u64 = u64::MAX >> ID_BITS;
pub const SNAPSHOTS_NAME: &str = ".snapshots";

/// The part of an inode number that says which snapshot it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotTag(u64);

impl SnapshotTag {
    /// Snapshots take the tags in turn, so a tag comes round again after this many.
    pub const COUNT: u64 = SNAPSHOTS_DIR_BITS - 1;

    pub fn of(snapshot: &Snap) -> Self {
        Self(snapshot.serial % Self::COUNT + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inode {
    Present(ObjectId),
    InSnapshot(SnapshotTag, ObjectId),
    /// The unlisted directory in this volume's root that has an entry for each of its snapshots.
    SnapshotsDir(ObjectId),
}

impl Inode {
    pub fn of(Id(number): Id) -> Self {
        let id = ObjectId(number % (1 << ID_BITS));
        match number >> ID_BITS {
            0 => Self::Present(id),
            SNAPSHOTS_DIR_BITS => Self::SnapshotsDir(id),
            tag => Self::InSnapshot(SnapshotTag(tag), id),
        }
    }

    pub fn number(self) -> Id {
        let high_bits = match self {
            Self::Present(_) => 0,
            Self::InSnapshot(SnapshotTag(tag), _) => tag,
            Self::SnapshotsDir(_) => SNAPSHOTS_DIR_BITS,
        };
        Id(high_bits << ID_BITS | self.object().0)
    }

    /// The stored object behind this inode. For a `.snapshots` directory, this is the root of its volume.
    pub fn object(self) -> ObjectId {
        let (Self::Present(id) | Self::InSnapshot(_, id) | Self::SnapshotsDir(id)) = self;
        id
    }

    pub fn tag(self) -> Option<SnapshotTag> {
        if let Self::InSnapshot(tag, _) = self { Some(tag) } else { None }
    }

    /// The inode of object `id` in the same snapshot as this inode, or in the present tree if this inode is in no
    /// snapshot.
    pub fn beside(self, id: ObjectId) -> Self {
        self.tag().map_or(Self::Present(id), |tag| Self::InSnapshot(tag, id))
    }
}

/// The object that a change of this inode would change. Fails with `EROFS` unless it is in the present tree.
pub fn changeable(number: Id) -> Result<ObjectId> {
    if let Inode::Present(id) = Inode::of(number) { Ok(id) } else { Err(Errno::ROFS.into()) }
}

/// The inode number of a volume's `.snapshots`.
pub fn snapshots_dir(volume: ObjectId) -> Id {
    Inode::SnapshotsDir(volume).number()
}

/// The volume whose `.snapshots` has this inode number, if any.
pub fn volume_of_dir(number: Id) -> Option<ObjectId> {
    if let Inode::SnapshotsDir(volume) = Inode::of(number) { Some(volume) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// NFS clients and backup programs keep these numbers, so they must never change.
    #[test]
    fn each_kind_of_inode_has_the_number_that_it_always_had() {
        let id = ObjectId(5);
        for (inode, number) in [
            (Inode::Present(id), 5),
            (Inode::InSnapshot(SnapshotTag(1), id), 0x0002_0000_0000_0005),
            (Inode::InSnapshot(SnapshotTag(32_766), id), 0xfffc_0000_0000_0005),
            (Inode::SnapshotsDir(id), 0xfffe_0000_0000_0005),
        ] {
            assert_eq!((inode.number(), Inode::of(Id(number))), (Id(number), inode));
            assert_eq!(changeable(Id(number)).ok(), (number == 5).then_some(id));
        }
    }
}
