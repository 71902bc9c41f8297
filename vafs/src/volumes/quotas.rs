//! Each volume's account of used space in memory, against which its quota is checked.
//!
//! A change first *takes* the most blocks that it may add, and *posts* what it really added when it unlocks the object.
//! So concurrent writers cannot exceed the quota together.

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
    /// The blocks that changes in progress have taken and not yet posted.
    taken_blocks: u64,
    is_nearly_full: bool,
    /// When the last event said that the volume is nearly full, in seconds since 1970.
    told_at: Option<i64>,
}

impl VolumeAccount {
    /// Returns whether to raise an event now, because the volume has reached 90% of its quota. Such events are at least
    /// `QUIET_SECONDS` apart.
    fn has_filled(&mut self, quota_bytes: u64, now: impl FnOnce() -> i64) -> bool {
        let used_bytes = self.balance.used_bytes();
        // The volume stays nearly full until it falls below 80%, so that hovering near 90% does not raise repeated
        // events.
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

    /// Returns a volume's entry in the catalog.
    pub fn entry(&self, volume: ObjectId) -> Option<Arc<VolumeEntry>> {
        self.accounts.lock().entries.get(&volume).cloned()
    }

    /// Initialises the accounts from the committed balances.
    pub fn open_accounts(&self, balances: &BTreeMap<ObjectId, Balance>) {
        let account =
            |(&volume, &balance)| (volume, VolumeAccount { balance, ..VolumeAccount::default() });
        self.accounts.lock().by_volume = balances.iter().map(account).collect();
    }

    /// Call this after each change to the catalog, so that the volumes' current limits apply.
    pub fn set_volumes(&self, entries: &BTreeMap<ObjectId, Arc<VolumeEntry>>) {
        self.accounts.lock().entries = entries.clone();
    }

    pub fn balance(&self, volume: ObjectId) -> Balance {
        self.accounts.lock().by_volume.get(&volume).map(|it| it.balance).unwrap_or_default()
    }

    /// Takes `blocks` from a volume's quota for a change in progress, or fails with `EDQUOT` if they do not fit. `post`
    /// gives them back.
    pub fn take(&self, volume: ObjectId, blocks: u64) -> Result<()> {
        let mut accounts = self.accounts.lock();
        let quota_bytes = accounts.entries.get(&volume).and_then(|it| it.limits.quota_bytes);
        let account = accounts.by_volume.entry(volume).or_default();
        let bytes = account.balance.used_bytes() + (account.taken_blocks + blocks) * BLOCK;
        require(blocks == 0 || quota_bytes.is_none_or(|quota| bytes <= quota), Errno::DQUOT)?;
        account.taken_blocks += blocks;
        Ok(())
    }

    /// Adds what a change really added to the volume's account, and gives back the `taken_blocks` that it took. Raises
    /// an event if the volume has become nearly full.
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

    /// For each volume with a reservation, how many bytes of it are unused. What the volume's snapshots hold counts as
    /// used. Otherwise, deleting a file that a snapshot keeps would raise this figure without freeing any space.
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
