//! The changes of one operation, which all land in one commit.

mod versions;
mod xattrs;

pub(crate) use versions::{LatestSnapshot, LatestSnapshots};

use super::Committer;
use super::batches::Seat;
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::Role;
use crate::format::storage_class::StorageClass;
use crate::objects::Locked;
use crate::space::{Need, Placing};
use crate::types::{Kind, Slots, Time};

/// The space that a subfile takes on a member besides its blocks: its inode and its name on the shelf, including the
/// second copy of each that a device's store keeps.
const INODE_BYTES: u64 = 1280;

/// How much of an object a transaction changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    /// Only the access time or the subfile link. A member that misses such a change need not catch up on it.
    Record,
    /// Where or how the object is stored. Programs see no difference.
    Storage,
    /// Something that programs can see, so snapshots may need the old version.
    Visible,
    /// Like `Visible`, for a `write`, which changes nothing but this file's data, length and times.
    Written,
}

/// An operation's changes, all of which land in one commit.
pub struct Transaction<'a> {
    committer: &'a Committer,
    seat: Seat<'a>,
    /// How much of the free-space margin may be used for the versions that this transaction keeps for snapshots, and
    /// for the array's internal objects.
    need: Need,
    now: Time,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(committer: &'a Committer, seat: Seat<'a>, need: Need) -> Self {
        Self { committer, seat, need, now: Time::of_clock() }
    }

    /// The timestamp for this transaction's changes.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Resets an object to empty contents and no xattrs, even if its header is lost.
    pub fn start_afresh(&self, object: &mut Locked<'_>, role: Role, class: StorageClass) {
        object.start_afresh(
            if self.tracks_changes() { self.seat.commit() } else { 0 },
            role,
            class,
        );
    }

    /// Adds an object to the transaction, so that it may be changed as far as `touch` says. For a visible change, this
    /// first keeps the old version if a snapshot shows it. The object must have been locked before the transaction
    /// began.
    pub fn include(&self, object: &mut Locked<'_>, touch: Touch) -> Result<()> {
        let is_visible = matches!(touch, Touch::Visible | Touch::Written);
        let is_plain = touch == Touch::Record || touch == Touch::Written && object.has_header();
        if is_visible {
            if object.is_hidden() {
                return Err(crate::error::Error::Unreadable(object.id().into()));
            }
            self.check_headless(object)?;
        }
        if let Some(cost) = object.join_batch(self.seat.commit())? {
            self.seat.add_object(object.handle(), cost, touch != Touch::Record);
        }
        if !is_plain {
            object.tie_to_batch();
        }
        if touch != Touch::Record {
            object.change_header()?;
        }
        if is_visible { self.preserve(object) } else { Ok(()) }
    }

    /// Creates an object that has no name yet. If the operation fails later, the caller must destroy the object.
    pub fn make(&self, kind: Kind, mode: u16, class: StorageClass) -> Result<Locked<'a>> {
        self.make_as(kind, mode, Role::Ordinary, class)
    }

    pub fn make_as(
        &self,
        kind: Kind,
        mode: u16,
        role: Role,
        class: StorageClass,
    ) -> Result<Locked<'a>> {
        let need =
            if role == Role::Index || self.need > Need::Removal { self.need } else { Need::Names };
        let placing = Placing { class, ..need.into() };
        let space = self.committer.stripes.space();
        let is_directory = kind == Kind::Directory;
        // A directory is two things on a member: its subfile, and its place in the plain tree.
        space.promise_on(
            Slots::ALL,
            if is_directory { 2 * BLOCK } else { INODE_BYTES },
            1 + u64::from(is_directory),
            placing,
        )?;
        let mut object = self.committer.objects.lock_new(kind, mode, self.now)?;
        self.include(&mut object, Touch::Visible)?;
        self.start_afresh(&mut object, role, class);
        let homes = object.contents()?.0.homes();
        if let Err(error) = space.promise_on(homes, BLOCK, 0, placing) {
            object.destroy();
            return Err(error);
        }
        Ok(object)
    }
}
