//! The reserve file: space set aside on each member for an emergency. If another program fills the disk, vafs deletes
//! the file so that changes it has already accepted can still be written.

use super::Disk;
use crate::block::BLOCK;
use crate::error::{found, is_full, unless_refused};
use crate::members::home::RESERVE;
use crate::types::ObjectId;
use member_fs::{Access, Handle, Kind, Store};
use std::io::Result;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 256).min(16 << 20) / BLOCK * BLOCK
}

pub fn make_reserve(store: &dyn Store, home: &Handle) -> Result<()> {
    let bytes = reserve_bytes(store.space()?.total_bytes).max(BLOCK);
    store.allocate(&store.open_file(home, RESERVE.as_ref(), Access::Create)?, 0, bytes)
}

/// Why a healthy member did not store an object's changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Full,
    Refused,
}

pub type Stored<T> = std::result::Result<T, Obstacle>;

impl Disk {
    /// Runs `work`. If the member is full, deletes the reserve file and tries again. If a device is still full and
    /// needs an audit, runs the audit and tries again. Returns `None` if there is still no space.
    pub fn or_spend_reserve<T>(&self, work: impl Fn() -> Result<T>) -> Result<Option<T>> {
        let mut may_audit = true;
        loop {
            let recovered = self.recovered.load(Relaxed);
            match work() {
                Err(error) if is_full(&error) => {}
                result => return result.map(Some),
            }
            // A commit and a checkpoint may both find the member full. One makes space, and both try again.
            // An audit takes long, and this thread must not look hung meanwhile.
            let _one_at_a_time = loop {
                match self.recovering.try_lock() {
                    Some(guard) => break guard,
                    None => self.io().map(|_| threads::sleep(Duration::from_millis(20)))?,
                }
            };
            if self.recovered.load(Relaxed) == recovered {
                match self.recover_space(&mut may_audit) {
                    Ok(true) => self.recovered.fetch_add(1, Relaxed),
                    Err(error) if may_audit || !is_full(&error) => return Err(error),
                    _ => return Ok(None),
                };
            }
        }
    }

    /// Returns whether there was anything left to try. Clears `may_audit` if it runs an audit.
    fn recover_space(&self, may_audit: &mut bool) -> Result<bool> {
        if self.spend_reserve()? {
            return Ok(true);
        }
        let audits = self.needs_audit() && std::mem::take(may_audit);
        if audits { self.find_hidden_room().map(|()| true) } else { Ok(false) }
    }

    /// Like `or_spend_reserve`, for work on the subfile of `id`. Switches to a substitute if a bad sector hides the
    /// subfile, and returns `Obstacle::Refused` if the member's filesystem rejects this one file.
    pub fn store<T>(&self, id: ObjectId, work: impl Fn() -> Result<T>) -> Result<Stored<T>> {
        Ok(match unless_refused(self.or_spend_reserve(|| self.or_displace(id, &work)))? {
            Some(Some(value)) => Ok(value),
            Some(None) => Err(Obstacle::Full),
            None => self.measure_file_limit().map(|()| Err(Obstacle::Refused))?,
        })
    }

    /// Audits a device to repair its unreadable allocation bitmaps. Until then, it counts all their blocks as used.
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

    pub fn refill_reserve(&self) -> Result<()> {
        self.unless_unreadable(|| unless_refused(make_reserve(self.io()?, &self.home)))?;
        self.has_spent_reserve.store(false, Relaxed);
        Ok(())
    }
}
