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

/// What a subfile takes on a member besides its blocks: its inode and its name on the shelf, with their twins.
const INODE_BYTES: u64 = 1280;

/// How much of an object a transaction changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    /// What no member has to catch up on: the access time, or the link.
    Record,
    /// Where or how it is stored. What a program sees of it stays the same.
    Storage,
    /// What a program sees of it.
    Visible,
}

/// An operation's changes, all of which land in one commit.
pub struct Transaction<'a> {
    committer: &'a Committer,
    seat: Seat<'a>,
    /// How much of the margin may go to the versions that it keeps, and to the array's own objects.
    need: Need,
    now: Time,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(committer: &'a Committer, seat: Seat<'a>, need: Need) -> Self {
        Self { committer, seat, need, now: Time::of_clock() }
    }

    /// The time that its changes are stamped with.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Makes an object empty, whatever it was.
    pub fn start_afresh(&self, object: &mut Locked<'_>, role: Role, class: StorageClass) {
        object.start_afresh(
            if self.tracks_changes() { self.seat.commit() } else { 0 },
            role,
            class,
        );
    }

    /// The object must have been locked before the transaction began.
    pub fn include(&self, object: &mut Locked<'_>, touch: Touch) -> Result<()> {
        if touch == Touch::Visible {
            if object.is_hidden() {
                return Err(crate::error::Error::Unreadable(object.id().into()));
            }
            self.check_headless(object)?;
        }
        if let Some(cost) = object.join_batch(self.seat.commit())? {
            self.seat.add_object(object.handle(), cost, touch != Touch::Record);
        }
        if touch != Touch::Record {
            object.change_header()?;
        }
        if touch == Touch::Visible { self.preserve(object) } else { Ok(()) }
    }

    /// Makes an object without a name. If the operation then fails, it must be destroyed.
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
