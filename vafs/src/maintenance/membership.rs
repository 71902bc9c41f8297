//! Members leaving, by themselves or by `degrade`, and returning by themselves.

use crate::error::{Result, refuse};
use crate::format::superblock::{Member, Standing};
use crate::journal::Log;
use crate::namespace::Array;
use crate::types::Slot;

impl Array {
    pub fn member(&self, number: u8) -> Result<(Slot, Member)> {
        let (superblock, slot) = (self.members.superblock(), Slot(number.wrapping_sub(1)));
        let Some(member) = superblock.members.get(&slot) else {
            let numbers: Vec<_> =
                superblock.members.keys().map(|slot| slot.number().to_string()).collect();
            refuse!("there is no member {number}; the members are {}", numbers.join(", "));
        };
        Ok((slot, member.clone()))
    }

    pub fn check_not_read_only(&self) -> Result<()> {
        self.members
            .read_only()
            .map_or(Ok(()), |why| refuse!("the array cannot be changed, because {why}"))
    }

    /// Records members that went, and takes back those that have returned. Returns whether any has.
    pub fn watch_members(&self) -> Result<bool> {
        let members = &self.members;
        members.watchdog();
        let probing = self.probing.try_lock();
        let returned = if probing.is_some() { members.look_for_returned() } else { Vec::new() };
        let can_write = members.read_only().is_none();
        let has_work =
            !members.waiting().is_empty() || members.is_unsettled() && members.writable().is_ok();
        if returned.is_empty() && !(has_work && can_write) {
            return Ok(false);
        }
        let (mut log, any) =
            (self.log.lock(), !returned.is_empty() || !members.waiting().is_empty());
        // One that was away must be marked before it is back, if anything went on without it.
        _ = members.settle();
        for candidate in returned {
            if members.recognises(&candidate)? {
                members.take_in(candidate)?;
            }
        }
        if can_write {
            self.admit_waiting(&mut log)?;
        }
        Ok(any)
    }

    pub(super) fn admit_waiting(&self, log: &mut Log) -> Result<()> {
        if !log.is_empty() && !self.members.waiting().is_empty() {
            self.free_log(log)?;
        }
        if log.is_empty() {
            let waiting = self.members.waiting();
            self.members.admit(waiting)?;
            self.remove_unborn(log, waiting)?;
        }
        self.members.settle()
    }

    pub(super) fn check_can_spare(&self, slot: Slot, force: bool) -> Result<()> {
        let (down, tolerance) = (self.members.down(), self.members.tolerance());
        if self.members.sound().has(slot) && down >= tolerance && !force {
            refuse!(
                "without {slot} the array would lose data: it outlives the loss of {tolerance}, \
                 and {down} of its members are already down; `vafs rebuild` first, or use --force"
            );
        }
        Ok(())
    }

    pub fn degrade(&self, number: u8, force: bool) -> Result<()> {
        self.check_not_read_only()?;
        let mut log = self.log.lock();
        let (slot, member) = self.member(number)?;
        self.check_can_spare(slot, force)?;
        if !log.is_empty() || !self.members.lost().is_empty() {
            // While changes are stopped, failing a member would keep them from ever going on.
            self.members.settle()?;
        }
        if self.members.sound().has(slot) && self.members.down() == self.members.tolerance() {
            // Nothing can be committed after this.
            self.sync_locked(&mut log)?;
        }
        if member.standing == Standing::Failed { Ok(()) } else { self.members.fail_by_hand(slot) }
    }
}
