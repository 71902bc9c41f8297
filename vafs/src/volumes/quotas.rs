//! The account of each volume as it is in memory, which is what its quota is held against.
//!
//! A change first takes the blocks that it may add, and posts what it did add when it lets go of the
//! object. So writers that race cannot pass the quota together.

use crate::block::BLOCK;
use crate::error::{Result, require};
use crate::format::storage_class::Balance;
use crate::format::volume_entry::VolumeEntry;
use crate::members::{EventKind, History, QUIET_SECONDS};
use crate::types::{ObjectId, Size, Time};
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::sync::Arc;
use threads::Mutex;

pub struct Quotas {
    accounts: Mutex<Accounts>,
    history: Arc<History>,
}

#[derive(Default)]
struct Accounts {
    by_volume: FxHashMap<ObjectId, VolumeAccount>,
    entries: BTreeMap<ObjectId, Arc<VolumeEntry>>,
}

#[derive(Clone, Copy, Default)]
struct VolumeAccount {
    balance: Balance,
    /// Taken by changes that are under way.
    taken_blocks: u64,
    is_nearly_full: bool,
    /// When that was last told, in seconds since 1970.
    told_at: Option<i64>,
}

impl VolumeAccount {
    /// Returns whether it is time to tell that the volume is nearly full.
    fn has_filled(&mut self, quota_bytes: u64, now: impl FnOnce() -> i64) -> bool {
        let used_bytes = self.balance.used_bytes();
        // Two thresholds, so that hovering about one does not raise an event each time.
        self.is_nearly_full &= used_bytes >= quota_bytes / 10 * 8;
        if self.is_nearly_full || used_bytes < quota_bytes / 10 * 9 {
            return false;
        }
        let now = now();
        self.is_nearly_full =
            self.told_at.is_none_or(|at| now.abs_diff(at) >= QUIET_SECONDS as u64);
        if self.is_nearly_full {
            self.told_at = Some(now);
        }
        self.is_nearly_full
    }
}

impl Quotas {
    pub fn new(history: Arc<History>) -> Self {
        Self { accounts: Mutex::default(), history }
    }

    /// What the catalog says of a volume.
    pub fn entry(&self, volume: ObjectId) -> Option<Arc<VolumeEntry>> {
        self.accounts.lock().entries.get(&volume).cloned()
    }

    /// Starts from what is committed.
    pub fn open_accounts(&self, balances: &BTreeMap<ObjectId, Balance>) {
        let account =
            |(&volume, &balance)| (volume, VolumeAccount { balance, ..VolumeAccount::default() });
        self.accounts.lock().by_volume = balances.iter().map(account).collect();
    }

    /// Follows each change of the catalog.
    pub fn set_volumes(&self, entries: &BTreeMap<ObjectId, Arc<VolumeEntry>>) {
        self.accounts.lock().entries = entries.clone();
    }

    pub fn balance(&self, volume: ObjectId) -> Balance {
        self.accounts.lock().by_volume.get(&volume).map(|it| it.balance).unwrap_or_default()
    }

    /// Fails with `EDQUOT` unless a volume may hold so many more blocks. `post` gives them back.
    pub fn take(&self, volume: ObjectId, blocks: u64) -> Result<()> {
        let mut accounts = self.accounts.lock();
        let quota_bytes = accounts.entries.get(&volume).and_then(|it| it.limits.quota_bytes);
        let account = accounts.by_volume.entry(volume).or_default();
        let bytes = account.balance.used_bytes() + (account.taken_blocks + blocks) * BLOCK;
        require(blocks == 0 || quota_bytes.is_none_or(|quota| bytes <= quota), Errno::DQUOT)?;
        account.taken_blocks += blocks;
        Ok(())
    }

    /// Enters what a change has added, in place of what it took.
    pub fn post(&self, volume: ObjectId, added: Balance, taken_blocks: u64) {
        let mut accounts = self.accounts.lock();
        let Accounts { by_volume, entries } = &mut *accounts;
        let account = by_volume.entry(volume).or_default();
        account.balance.add(added);
        account.taken_blocks -= taken_blocks;
        if let Some(entry) = entries.get(&volume)
            && let Some(quota_bytes) = entry.limits.quota_bytes
            && account.has_filled(quota_bytes, || Time::of_clock().seconds)
        {
            let (used, quota) = (Size(account.balance.used_bytes()), Size(quota_bytes));
            let message = format!("volume {:?} holds {used} of its quota of {quota}", entry.path);
            drop(accounts);
            self.history.note(EventKind::Quota, None, message);
        }
    }

    /// The data that each volume with a reservation can still claim. What its snapshots hold counts
    /// as used, or deleting a file would raise the claim and free nothing.
    pub fn unused_reservations(&self) -> Vec<(ObjectId, u64)> {
        let Accounts { by_volume, entries } = &*self.accounts.lock();
        let unused = |(volume, entry): (&ObjectId, &Arc<VolumeEntry>)| {
            let balance = by_volume.get(volume).map(|it| it.balance).unwrap_or_default();
            let held_bytes = balance.used_bytes() + balance.snapshot_bytes();
            (*volume, entry.limits.reserved_bytes.saturating_sub(held_bytes))
        };
        entries.iter().filter(|it| it.1.limits.reserved_bytes > 0).map(unused).collect()
    }
}
