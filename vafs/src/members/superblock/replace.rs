//! Gives a member a new disk, adds members, and releases old disks once they are no longer needed.
//!
//! A new disk takes the member's place at once, and gets every change. The old disk, its *predecessor*, stays as it was
//! and is only read; its data is used wherever a checksum or a commit number shows it to be right. Between them the two
//! disks hold all that the member should, so the array keeps its redundancy.

use super::SuperblockWriter;
use super::admit::miss_everything;
use crate::error::{Result, refuse};
use crate::format::superblock::{Member, Predecessor, Standing, Superblock};
use crate::members::Members;
use crate::members::discovery::devices::note_serial;
use crate::members::discovery::is_predecessor;
use crate::members::discovery::probe::Candidate;
use crate::members::disk::{Disk, Meter};
use crate::members::history::EventKind;
use crate::members::initialise::{self, Initialised};
use crate::types::{Slot, Slots};
use std::sync::Arc;

/// The members whose new disk is complete, so that they no longer need their predecessors. Empty while any file is
/// damaged, because an old disk may have the last copy of that file.
pub fn superseded(members: &Members) -> Slots {
    let superblock = members.superblock();
    if superblock.predecessors.is_empty() || members.history().has_damage() {
        return Slots::NONE;
    }
    let whole =
        superblock.slots(|member| member.standing == Standing::Ok && member.missed.is_empty());
    superblock.predecessors.keys().copied().collect::<Slots>() & whole & members.attached()
}

impl SuperblockWriter {
    /// Makes an initialised store the new disk of member `slot`. The new disk then waits to be admitted. If the slot's
    /// old disk is in use, it becomes the predecessor; the log must be empty in that case.
    pub fn record_replacement(&self, slot: Slot, initialised: Initialised) -> Result<()> {
        let covers = self
            .members
            .superblock()
            .members
            .get(&slot)
            .is_some_and(|it| it.standing == Standing::Ok);
        // When a half-filled replacement is itself replaced, keep the existing predecessor, which holds more.
        let is_kept = self.members.admitted().has(slot)
            && (covers || !self.members.disks().with_predecessor().has(slot));
        let has_predecessor = self
            .members
            .disks()
            .get(slot)
            .filter(|_| is_kept)
            .map(|old| self.make_predecessor(&old))
            .transpose()?
            .is_some();
        // An absent old disk is also recorded as predecessor if files are damaged: it may come back
        // with their last copy.
        let is_awaited = !has_predecessor
            && self.members.history().has_damage()
            && !self.members.superblock().predecessors.contains_key(&slot)
            && self
                .members
                .superblock()
                .members
                .get(&slot)
                .is_some_and(|it| it.path != initialised.0.location().path);
        self.members.health().detach(slot);
        let member = self.new_member(slot, &initialised, Standing::Out);
        self.update(|superblock| {
            superblock.uncover(slot);
            if let Some(member) =
                superblock.members.get(&slot).filter(|_| has_predecessor || is_awaited).cloned()
            {
                superblock
                    .predecessors
                    .insert(slot, Predecessor { member, covers: covers && has_predecessor });
            }
            let leaving = superblock.members.get(&slot).is_some_and(|old| old.leaving);
            superblock.members.insert(slot, Member { leaving, ..member });
            superblock.sequences.remove(&slot);
            superblock.origins.remove(&slot);
            note_serial(superblock, slot, &*initialised.0);
            miss_everything(superblock, slot, 0);
        })
        .inspect_err(|_| {
            if !self.members.superblock().predecessors.contains_key(&slot) {
                self.members.health().close_predecessor(slot)
            }
        })?;
        self.attach_new(slot, initialised)
    }

    /// Adds initialised stores as new members in free slots, and applies `edit` in the same superblock update. No
    /// layout uses the new members yet, so they lack no data and count as sound at once.
    pub fn record_additions(
        &self,
        added: Vec<(Slot, Initialised)>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let mut next = Superblock::clone(&self.members.superblock());
        for (slot, initialised) in &added {
            next.members.insert(*slot, self.new_member(*slot, initialised, Standing::Ok));
            note_serial(&mut next, *slot, &*initialised.0);
            let checkpoint = next.checkpoint;
            miss_everything(&mut next, *slot, checkpoint);
        }
        edit(&mut next);
        for (slot, initialised) in added {
            self.attach_new(slot, initialised)?;
        }
        self.update(|superblock| *superblock = Superblock { epoch: superblock.epoch, ..next })?;
        Ok(())
    }

    fn new_member(&self, slot: Slot, initialised: &Initialised, standing: Standing) -> Member {
        let location = initialised.0.location();
        self.members.disks.meter(slot).reset_faults();
        self.finder.watch_path(&location.path);
        initialise::new_member(location, self.members.random(), standing)
    }

    /// Attaches a newly initialised member. Subfile links to it are not followed until a later mount has found it and
    /// recorded its `Origin`.
    fn attach_new(&self, slot: Slot, initialised: Initialised) -> Result<()> {
        let disk =
            self.new_disk(slot, initialised, self.members.disks().meter(slot).clone(), u64::MAX)?;
        self.attach(disk, u64::MAX)
    }

    /// Keeps a member's old disk open for reading, as its predecessor. It gets a meter of its own, so that its errors
    /// do not count against the new disk.
    fn make_predecessor(&self, old: &Disk) -> Result<()> {
        let meter = Meter { slow_places: old.meter.slow_places.take(), ..Meter::default() };
        let mut disk = self.new_disk(old.stamp.slot, old.parts(), Arc::new(meter), u64::MAX)?;
        disk.substitutes = old.substitutes.copy();
        self.keep_as_predecessor(disk);
        Ok(())
    }

    /// Opens an old disk for reading, unless the superblock no longer lists it as a predecessor.
    pub fn attach_predecessor(&self, candidate: Candidate) -> Result<()> {
        if !is_predecessor(&candidate, &self.members.superblock()) {
            return Ok(());
        }
        let Candidate { store, home, log, slot, substitutes, .. } = candidate;
        let mut disk =
            self.new_disk(slot, (store, home, log), Arc::<Meter>::default(), u64::MAX)?;
        disk.substitutes = substitutes;
        let path = &disk.location().path;
        if self
            .members
            .superblock()
            .predecessors
            .get(&slot)
            .is_some_and(|it| it.member.path != *path)
        {
            self.amend(|it| {
                _ = it.predecessors.entry(slot).and_modify(|it| it.member.path = path.clone())
            })?;
        }
        self.keep_as_predecessor(disk);
        Ok(())
    }

    pub fn release_predecessors(&self) -> Result<()> {
        for slot in superseded(&self.members).iter() {
            // Name the path only if the old disk is open. The path of an absent one may belong to another disk by now.
            let path = self
                .members
                .disks()
                .predecessor(slot)
                .map(|disk| format!(" ({:?})", disk.location().path))
                .unwrap_or_default();
            self.update(|superblock| _ = superblock.predecessors.remove(&slot))?;
            self.members.health().close_predecessor(slot);
            let message =
                format!("the old disk of {slot}{path} is no longer used, and can be taken out");
            self.members.history().note(EventKind::Completion, Some(slot), message);
        }
        Ok(())
    }

    /// Cancels a replacement: the predecessor becomes the member again, and rejoins like any member that was away.
    pub fn reinstate(&self, slot: Slot) -> Result<()> {
        let Predecessor { member, .. } = self.members.superblock().predecessors[&slot].clone();
        if !self.members.disks().with_predecessor().has(slot) {
            refuse!(
                "the old disk of {slot} ({:?}) is gone, so its replacement has to go on",
                member.path
            );
        }
        if self.members.sound().has(slot) && self.members.down() >= self.members.tolerance() {
            refuse!(
                "another member is down, so the array cannot do without the new disk of {slot}"
            );
        }
        self.members.health().detach(slot);
        self.finder.watch_path(&member.path);
        let updated = self.update(|superblock| {
            let leaving = superblock.members.get(&slot).is_some_and(|new| new.leaving);
            superblock.members.insert(slot, Member { leaving, ..member });
            superblock.predecessors.remove(&slot);
            superblock.sequences.remove(&slot);
            superblock.origins.remove(&slot);
        });
        self.members.health().close_predecessor(slot);
        updated
    }

    fn keep_as_predecessor(&self, disk: Disk) {
        self.members.health().close_predecessor(disk.stamp.slot);
        self.members.disks.insert_predecessor(disk);
    }
}
