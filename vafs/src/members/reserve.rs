//! Space that is set aside on each member, so that what was accepted can still be written when
//! another program fills the disk.

use super::home::RESERVE;
use super::{Disk, Lane, Members};
use crate::block::BLOCK;
use crate::error::{found, is_full, require, unless_refused};
use crate::types::{Id, Slot, Slots};
use member_fs::{Access, Handle, Kind, Space, Store};
use rustix::io::Errno;
use std::io::Result;
use std::sync::atomic::Ordering::Relaxed;

fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 256).min(16 << 20) / BLOCK * BLOCK
}

pub fn make_reserve(store: &dyn Store, home: &Handle) -> Result<()> {
    let bytes = reserve_bytes(store.space()?.total_bytes).max(BLOCK);
    store.allocate(&store.open_file(home, RESERVE.as_ref(), Access::Create)?, 0, bytes)
}

/// Why a member that works did not take an object's changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Full,
    Refused,
}

pub type Stored<T> = std::result::Result<T, Obstacle>;

impl Disk {
    /// Runs work that needs space, and again with the reserve spent. `None` if it still lacks room.
    pub fn or_spend_reserve<T>(&self, work: impl Fn() -> Result<T>) -> Result<Option<T>> {
        match work() {
            Err(error) if is_full(&error) && self.spend_reserve()? => self.or_spend_reserve(work),
            Err(error) if is_full(&error) && self.needs_audit() => {
                match self.find_hidden_room().and_then(|()| work()) {
                    Err(error) if is_full(&error) => Ok(None),
                    result => result.map(Some),
                }
            }
            Err(error) if is_full(&error) => Ok(None),
            result => result.map(Some),
        }
    }

    /// The same for work on one subfile, which may also be refused.
    pub fn store<T>(&self, id: Id, work: impl Fn() -> Result<T>) -> Result<Stored<T>> {
        Ok(match unless_refused(self.or_spend_reserve(|| self.or_displace(id, &work)))? {
            Some(Some(value)) => Ok(value),
            Some(None) => Err(Obstacle::Full),
            None => self.measure_file_limit().map(|()| Err(Obstacle::Refused))?,
        })
    }

    /// Has a device mend the bitmaps that it cannot read. It counts their blocks as taken until then.
    fn find_hidden_room(&self) -> Result<()> {
        if let Ok(Some(audit)) = self.on_device(|device| device.begin_cautious_audit()) {
            while self.audit_some(&audit)?.is_none() {}
        }
        Ok(())
    }

    fn spend_reserve(&self) -> Result<bool> {
        let reserve = self
            .unless_unreadable(|| found(self.io()?.stat_at(&self.home, RESERVE.as_ref())))?
            .flatten();
        if reserve.is_none_or(|stat| stat.kind != Kind::File) {
            return Ok(false);
        }
        self.io()?.remove_file(&self.home, RESERVE.as_ref())?;
        self.has_spent_reserve.store(true, Relaxed);
        self.sync_all().map(|()| true)
    }

    fn refill_reserve(&self) -> Result<()> {
        self.unless_unreadable(|| unless_refused(make_reserve(self.io()?, &self.home)))?;
        self.has_spent_reserve.store(false, Relaxed);
        Ok(())
    }
}

impl Members {
    /// Overwrites the superblock or the log. On a copy-on-write filesystem even that can take space.
    /// A member that has none cannot take part in anything, so it is failed if the array can do
    /// without it.
    pub fn overwrite_each(
        &self,
        slots: Slots,
        work: impl Fn(&Disk) -> Result<()> + Send + Sync + 'static,
    ) -> crate::error::Result<()> {
        let results =
            self.each(slots, Lane::Write, move |disk| disk.or_spend_reserve(|| work(disk)));
        let answers = self.of_those_in_use(results)?;
        let full: Slots = answers.iter().filter(|it| it.1.is_none()).map(|it| it.0).collect();
        self.check_can_spare(full)?;
        for disk in self.disks(full) {
            self.fail(&disk, "it has no room even to overwrite its superblock or its log");
        }
        Ok(())
    }

    /// Fails unless the array can do without these members, which are full, as well.
    pub fn check_can_spare(&self, full: Slots) -> crate::error::Result<()> {
        let needed = full & self.sound();
        require(needed.is_empty() || self.down() + needed.len() <= self.tolerance(), Errno::NOSPC)
    }

    /// Puts the reserve by again on each member that has spent it and has ample room.
    pub fn refill_reserves(&self) {
        let is_due = |&slot: &Slot| {
            let has_room = |it: Space| it.free_bytes > 8 * reserve_bytes(it.total_bytes);
            self.disk(slot).is_some_and(|disk| disk.has_spent_reserve.load(Relaxed))
                && self.space_of(slot).is_some_and(has_room)
        };
        _ = self.write_each(self.admitted().iter().filter(is_due).collect(), Disk::refill_reserve);
    }
}
