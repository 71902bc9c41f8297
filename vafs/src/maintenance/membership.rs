//! Handles members that drop out, are failed by `vafs degrade`, or come back by themselves.

use crate::array::Array;
use crate::error::{Result, refuse};
use crate::format::superblock::{Member, Standing};
use crate::members::superseded;
use crate::types::Slot;
use std::sync::Arc;
use threads::{Mutex, MutexGuard};

/// Changes which disks are the array's members. Each change is made under the commit lock. A disk that is not yet a
/// member is never accessed under that lock, because it may hang.
pub struct Membership {
    pub(super) array: Arc<Array>,
    /// Held while probing for absent members, because a probe locks each directory or device that it finds.
    probing: Mutex<()>,
}

impl Membership {
    pub fn new(array: Arc<Array>) -> Self {
        Self { array, probing: Mutex::default() }
    }

    pub(super) fn lock_probing(&self) -> MutexGuard<'_, ()> {
        self.probing.lock()
    }

    pub(super) fn member(&self, number: u8) -> Result<(Slot, Member)> {
        let superblock = self.array.members().superblock();
        let slot = Slot(number.wrapping_sub(1));
        let Some(member) = superblock.members.get(&slot) else {
            let numbers: Vec<_> =
                superblock.members.keys().map(|slot| slot.number().to_string()).collect();
            refuse!("there is no member {number}; the members are {}", numbers.join(", "));
        };
        Ok((slot, member.clone()))
    }

    pub(super) fn check_not_read_only(&self) -> Result<()> {
        self.array
            .members()
            .read_only()
            .map_or(Ok(()), |why| refuse!("the array cannot be changed, because {why}"))
    }

    /// Records the members that have dropped out, and takes back those that have returned. Returns whether any has
    /// returned.
    pub fn watch_members(&self) -> Result<bool> {
        let members = self.array.members();
        if !members.ownership().has_lost_lease() {
            members.health().watchdog();
        }
        if members.ownership().tenure().is_some_and(|it| it.is_suspended()) {
            return Ok(false);
        }
        members.ownership().check_lease()?;
        let probing = self.probing.try_lock();
        let returned =
            if probing.is_some() { self.array.finder().look_for_returned() } else { Vec::new() };
        if probing.is_some() {
            for candidate in self.array.finder().look_for_predecessors() {
                self.array.committer().lock().writer().attach_predecessor(candidate)?;
            }
        }
        members.io().start_discards();
        let can_write = members.read_only().is_none();
        let is_outdated = members.is_unsettled() || !superseded(members).is_empty();
        let has_work = !members.waiting().is_empty() || is_outdated && members.writable().is_ok();
        if returned.is_empty() && !(has_work && can_write) {
            return Ok(false);
        }
        let mut commits = self.array.committer().lock();
        let any = !returned.is_empty() || !members.waiting().is_empty();
        // If a member missed changes while it was away, the superblock must say so before it is taken back.
        _ = commits.writer().settle();
        for candidate in returned {
            if self.array.finder().recognises(&candidate)? {
                commits.writer().take_in(candidate)?;
            }
        }
        if can_write {
            commits.admit_waiting()?;
            commits.writer().release_predecessors()?;
        }
        Ok(any)
    }

    /// Upgrades the array to the current on-disk format. Returns whether it had an older format.
    pub fn upgrade(&self) -> Result<bool> {
        self.check_not_read_only()?;
        let (members, commits) = (self.array.members(), self.array.committer().lock());
        let was_older = !members.is_upgraded();
        commits.writer().upgrade().map(|()| was_older)
    }

    /// Fails if some files would be unreadable without this member, unless `force` is set.
    pub(super) fn check_can_spare(&self, slot: Slot, force: bool) -> Result<()> {
        let down = self.array.members().down();
        let tolerance = self.array.members().tolerance();
        let unfilled = self.array.members().disks().unfilled(self.array.members().sound()) - slot;
        if let Some(other) = unfilled
            .iter()
            .next()
            .filter(|_| !force && down < tolerance && down + unfilled.len() >= tolerance)
            && self.array.members().sound().has(slot)
        {
            refuse!(
                "without {slot} some files would be unreadable, since bad sectors hide them on {other}; \
         `vafs scrub` or replace {other} first, or use --force"
            );
        }
        if self.array.members().sound().has(slot) && down >= tolerance && !force {
            refuse!(
                "without {slot} the array would lose data: it outlives the loss of {tolerance}, \
                 and {down} of its members are already down; `vafs rebuild` first, or use --force"
            );
        }
        Ok(())
    }

    pub fn degrade(&self, number: u8, force: bool) -> Result<()> {
        self.check_not_read_only()?;
        let mut commits = self.array.committer().lock();
        let (slot, member) = self.member(number)?;
        self.check_can_spare(slot, force)?;
        if !commits.log().is_empty() || !self.array.members().unmarked().is_empty() {
            // Refuse if too few members are left to write the superblock. Failing another one now would keep the
            // outstanding changes from ever being completed.
            commits.writer().settle()?;
        }
        if self.array.members().sound().has(slot)
            && self.array.members().down() == self.array.members().tolerance()
        {
            // Without this member nothing can be committed, so make all changes durable first.
            commits.sync()?;
        }
        if member.standing == Standing::Failed {
            Ok(())
        } else {
            commits.writer().fail_by_hand(slot)
        }
    }
}
