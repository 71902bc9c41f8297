//! Changes the array's shape: more members, fewer, or another parity. Each is one update of the
//! superblock, after which new data has the new shape and a restripe moves the old.

use crate::error::{Error, Result, refuse};
use crate::format::superblock::Superblock;
use crate::journal::Log;
use crate::members::data_capacity;
use crate::members::furnish::furnish_all;

use crate::namespace::Volume;
use crate::words::{MAX_MEMBERS, Size, Slots};
use std::path::PathBuf;
use threads::MutexGuard;

fn begin_restripe(table: &mut Superblock) {
    table.generation += 1;
    table.restripe = Some(Default::default());
}

fn set_parity(table: &mut Superblock, parity: u8) {
    table.parity = parity;
    table.weakest_parity = parity.min(table.weakest_parity);
}

impl Volume {
    fn settle_for_reshape(&self, log: &mut Log) -> Result<()> {
        self.check_not_read_only()?;
        self.sync_locked(log)
    }

    pub fn add(&self, paths: &[PathBuf]) -> Result<()> {
        self.settle_for_reshape(&mut self.log.lock())?;
        let (members, table) = (&self.members, self.members.table());
        let free = Slots::ALL - table.slots(|_| true) - members.unseated();
        if paths.is_empty() || paths.len() > free.len() {
            refuse!(
                "an array has at most {MAX_MEMBERS} members; this one has {}, and {} were given",
                table.seats.len(),
                paths.len()
            );
        }
        let stores = self.claim_all(paths)?;
        for store in &stores {
            let path = &store.location().path;
            if let Some((slot, _)) = table.seats.iter().find(|(_, seat)| seat.path == *path) {
                refuse!("{path:?} is the place of {slot}; `vafs rebuild` brings that back");
            }
            self.check_inodes(store)?;
        }
        let furnished = self.despite_probes(|| {
            furnish_all(free.iter().zip(stores.clone()), &table, &members.options)
        })?;
        // Only now, so that a new disk that hangs holds up no commit.
        let mut log = self.log.lock();
        self.settle_for_reshape(&mut log)?;
        if !members.table().seats.keys().eq(table.seats.keys()) {
            refuse!("the members changed meanwhile; run `vafs add` again");
        }
        members.seat_additions(free.iter().zip(furnished).collect(), begin_restripe)
    }

    pub fn remove(&self, number: u8) -> Result<()> {
        let mut log = self.log.lock();
        self.settle_for_reshape(&mut log)?;
        let (slot, seat) = self.seat(number)?;
        if seat.leaving {
            return Ok(());
        }
        self.check_shape(self.members.staying() - slot, self.members.parity())?;
        self.members.update(|table| {
            table.seats.entry(slot).and_modify(|seat| seat.leaving = true);
            begin_restripe(table);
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
        members.update(|table| {
            table.former_parity.get_or_insert(table.parity);
            set_parity(table, parity);
            begin_restripe(table);
        })
    }

    /// Keeps the members that were leaving or, if none was, the parity from before. What has moved
    /// already is moved back by a restripe. Returns whether there was such a change to call off.
    pub fn cancel_reshape(&self) -> Result<bool> {
        let (members, mut log) = (&self.members, self.log.lock());
        let table = members.table();
        let (seated, parity) =
            (table.slots(|_| true), table.former_parity.unwrap_or(table.weakest_parity));
        let is_removing = members.staying() != seated;
        if !is_removing && parity == table.parity {
            return Ok(false);
        }
        self.settle_for_reshape(&mut log)?;
        if is_removing {
            members.update(|table| {
                table.seats.values_mut().for_each(|seat| seat.leaving = false);
                begin_restripe(table);
            })?;
            return Ok(true);
        }
        if parity > table.parity {
            self.check_shape(seated, parity.into())?;
        }
        members.update(|table| {
            table.former_parity = Some(parity);
            set_parity(table, parity);
            begin_restripe(table);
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
        let needed = self.members.table().usage.data_bytes(count, parity);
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
        let leaving = self.members.table().slots(|seat| seat.leaving);
        let erased = leaving & self.members.writers();
        let updated = self.members.update(|table| {
            (table.restripe, table.weakest_parity) = (None, table.parity);
            table.former_parity = None;
            table.seats.retain(|_, seat| !seat.leaving);
        });
        self.members.measure_space();
        drop(log);
        let result = updated.and_then(|()| self.erase(erased));
        self.members.unseated().iter().for_each(|slot| _ = self.members.detach(slot));
        result
    }
}
