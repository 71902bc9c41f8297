//! Changes the array's shape: more members, fewer, or another parity. Each is one update of the
//! superblock, after which new data has the new shape and a restripe moves the old.

use crate::error::{Error, Result, refuse};
use crate::format::superblock::Superblock;
use crate::journal::Log;
use crate::members::data_capacity;
use crate::members::initialise::initialise_all;

use crate::namespace::Array;
use crate::types::{MAX_MEMBERS, Size, Slots};
use std::path::PathBuf;
use threads::MutexGuard;

fn begin_restripe(superblock: &mut Superblock) {
    superblock.generation += 1;
    superblock.restripe = Some(Default::default());
}

fn set_parity(superblock: &mut Superblock, parity: u8) {
    superblock.parity = parity;
    superblock.weakest_parity = parity.min(superblock.weakest_parity);
}

impl Array {
    fn settle_for_reshape(&self, log: &mut Log) -> Result<()> {
        self.check_not_read_only()?;
        self.sync_locked(log)
    }

    pub fn add(&self, paths: &[PathBuf]) -> Result<()> {
        self.settle_for_reshape(&mut self.log.lock())?;
        let (members, superblock) = (&self.members, self.members.superblock());
        let free = Slots::ALL - superblock.slots(|_| true) - members.unlisted();
        if paths.is_empty() || paths.len() > free.len() {
            refuse!(
                "an array has at most {MAX_MEMBERS} members; this one has {}, and {} were given",
                superblock.members.len(),
                paths.len()
            );
        }
        let stores = self.claim_all(paths)?;
        for store in &stores {
            let path = &store.location().path;
            if let Some((slot, _)) =
                superblock.members.iter().find(|(_, member)| member.path == *path)
            {
                refuse!("{path:?} is the place of {slot}; `vafs rebuild` brings that back");
            }
            self.check_inodes(store)?;
        }
        let initialised = self.despite_probes(|| {
            initialise_all(free.iter().zip(stores.clone()), &superblock, &members.options)
        })?;
        // Only now, so that a new disk that hangs holds up no commit.
        let mut log = self.log.lock();
        self.settle_for_reshape(&mut log)?;
        if !members.superblock().members.keys().eq(superblock.members.keys()) {
            refuse!("the members changed meanwhile; run `vafs add` again");
        }
        members.record_additions(free.iter().zip(initialised).collect(), begin_restripe)
    }

    pub fn remove(&self, number: u8) -> Result<()> {
        let mut log = self.log.lock();
        self.settle_for_reshape(&mut log)?;
        let (slot, member) = self.member(number)?;
        if member.leaving {
            return Ok(());
        }
        self.check_shape(self.members.staying() - slot, self.members.parity())?;
        self.members.update(|superblock| {
            superblock.members.entry(slot).and_modify(|member| member.leaving = true);
            begin_restripe(superblock);
        })
    }

    pub fn reshape(&self, parity: u8) -> Result<()> {
        let (members, mut log) = (&self.members, self.log.lock());
        self.settle_for_reshape(&mut log)?;
        if usize::from(parity) == members.parity() {
            return Ok(());
        }
        self.check_shape(members.staying(), parity.into())?;
        if members.down() > parity.into() {
            refuse!(
                "{} members are down, which parity {parity} cannot make up for; `vafs rebuild` first",
                members.down()
            );
        }
        members.update(|superblock| {
            superblock.former_parity.get_or_insert(superblock.parity);
            set_parity(superblock, parity);
            begin_restripe(superblock);
        })
    }

    /// Keeps the members that were leaving or, if none was, the parity from before. What has moved
    /// already is moved back by a restripe. Returns whether there was such a change to call off.
    pub fn cancel_reshape(&self) -> Result<bool> {
        let (members, mut log) = (&self.members, self.log.lock());
        let superblock = members.superblock();
        let (listed, parity) = (
            superblock.slots(|_| true),
            superblock.former_parity.unwrap_or(superblock.weakest_parity),
        );
        let is_removing = members.staying() != listed;
        if !is_removing && parity == superblock.parity {
            return Ok(false);
        }
        self.settle_for_reshape(&mut log)?;
        if is_removing {
            members.update(|superblock| {
                superblock.members.values_mut().for_each(|member| member.leaving = false);
                begin_restripe(superblock);
            })?;
            return Ok(true);
        }
        if parity > superblock.parity {
            self.check_shape(listed, parity.into())?;
        }
        members.update(|superblock| {
            superblock.former_parity = Some(parity);
            set_parity(superblock, parity);
            begin_restripe(superblock);
        })?;
        Ok(true)
    }

    /// A member that works must not be emptied and let go while one that is to stay is down.
    pub fn check_may_restripe(&self) -> Result<()> {
        let (sound, staying) = (self.members.sound(), self.members.staying());
        match (sound - staying).iter().zip((staying - sound).iter()).next() {
            Some((leaving, down)) => Err(Error::Halted(format!(
                "the removal of {leaving} waits while {down} is down; `vafs rebuild`, or `vafs cancel`"
            ))),
            None => Ok(()),
        }
    }

    fn check_shape(&self, slots: Slots, parity: usize) -> Result<()> {
        let (count, least) = (slots.len(), (parity + 1).max(2));
        if count < least {
            refuse!(
                "parity {parity} needs at least {least} members, and there would be {count}; nothing was changed"
            );
        }
        let needed = self.members.superblock().usage.data_bytes(count, parity);
        let capacity =
            data_capacity(slots.iter().map(|slot| self.members.room_when_empty(slot)), parity);
        if needed > capacity {
            refuse!(
                "the files need about {}, and {count} members with parity {parity} would hold {}; \
                 nothing was changed. Delete {} or `vafs add` a disk first",
                Size(needed),
                Size(capacity),
                Size(needed - capacity)
            );
        }
        Ok(())
    }

    /// Follows the restripe: every file has the new shape, so those that were leaving can go.
    pub fn end_reshape(&self, mut log: MutexGuard<'_, Log>) -> Result<()> {
        // They take part in the commit and checkpoint that end their last duty.
        self.sync_with(&mut log, |_| {})?;
        self.check_may_restripe()?;
        let leaving = self.members.superblock().slots(|member| member.leaving);
        let erased = leaving & self.members.writers();
        let updated = self.members.update(|superblock| {
            (superblock.restripe, superblock.weakest_parity) = (None, superblock.parity);
            superblock.former_parity = None;
            superblock.members.retain(|_, member| !member.leaving);
        });
        self.members.measure_space();
        drop(log);
        let result = updated.and_then(|()| self.erase(erased));
        self.members.unlisted().iter().for_each(|slot| _ = self.members.detach(slot));
        result
    }
}
