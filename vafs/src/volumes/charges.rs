//! Charges one object's space to its volume and its policy.
//!
//! A change to an object goes through four steps:
//!
//! 1. Before the object grows, the change *takes* from the quota the most blocks that it may add.
//! 2. When the object is unlocked, the change *posts* what it really added to the volume's account in memory, and
//!    gives back what it took. Quotas are checked against that account.
//! 3. When the object is sealed, the same difference goes into the commit. So a crash undoes the change and its
//!    charge together.
//! 4. The journal adds up these differences, and a checkpoint saves the sums in the superblock.

use super::quotas::Quotas;
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::header::{MAX_INLINE_XATTR_BYTES, XattrMap, encode_xattrs};
use crate::format::storage_class::{Balance, Balances, StorageClass};
use crate::format::usage::Usage;
use crate::types::{ObjectId, Policy};

/// One object's contribution to the usage of its volume and of its policy.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Charge {
    pub class: StorageClass,
    /// What the object adds to its volume's account.
    pub balance: Balance,
    /// What the object adds to the total usage of all objects with its policy.
    pub usage: Usage,
}

/// Tracks an object's charge while the object is in a batch. It is empty for an object in the root volume with the
/// array's default policy, because such an object is not charged.
#[derive(Default)]
pub struct Charges(Option<Box<Open>>);

#[derive(Default)]
struct Open {
    /// The object's charge when it was last sealed.
    sealed: Charge,
    /// The object's charge as the volume's account in memory has it now.
    posted: Charge,
    /// The blocks that the change in progress has taken from the quota.
    taken_blocks: u64,
}

/// How many blocks a quota counts for an object with `blocks` of contents. Having xattrs adds one block, and even an
/// empty object counts as one block.
pub fn counted(blocks: u64, has_xattrs: bool) -> u64 {
    (blocks + u64::from(has_xattrs)).max(1)
}

/// How many extra blocks these xattrs take because they are too long for the header. It is 0 if they fit there.
pub fn spill_blocks(xattrs: &XattrMap) -> u64 {
    let len = if xattrs.is_empty() { 0 } else { encode_xattrs(xattrs).len() };
    if len > MAX_INLINE_XATTR_BYTES { (len as u64).div_ceil(BLOCK) } else { 0 }
}

/// How many blocks a quota counts for a new object with these contents and xattrs.
pub fn blocks_of_new(contents_bytes: u64, xattrs: &XattrMap) -> u64 {
    counted(contents_bytes.div_ceil(BLOCK), !xattrs.is_empty()) + spill_blocks(xattrs)
}

fn negated(Balance { blocks, kept_bytes }: Balance) -> Balance {
    Balance { blocks: blocks.saturating_neg(), kept_bytes: kept_bytes.saturating_neg() }
}

impl Charges {
    /// Starts tracking an object that joins a batch. `sealed` is its charge so far.
    pub fn starting_from(sealed: Charge) -> Self {
        let open = || Box::new(Open { sealed, posted: sealed, taken_blocks: 0 });
        Self((sealed != Charge::default()).then(open))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Takes `blocks` from the quota of the object's volume, or fails with `EDQUOT` if they do not fit.
    pub fn take(&mut self, quotas: &Quotas, blocks: u64) -> Result<()> {
        match self.0.as_mut().filter(|it| blocks > 0 && it.posted.class.volume != ObjectId::ROOT) {
            Some(it) => {
                quotas.take(it.posted.class.volume, blocks).map(|()| it.taken_blocks += blocks)
            }
            None => Ok(()),
        }
    }

    /// Updates the volume's account to the object's `new` charge, and gives back the blocks that `take` took.
    pub fn post(&mut self, quotas: &Quotas, new: Charge) {
        if self.0.is_none() && new == Charge::default() {
            return;
        }
        let open = self.0.get_or_insert_default();
        let old = std::mem::replace(&mut open.posted, new);
        let taken_blocks = std::mem::take(&mut open.taken_blocks);
        let (mut added, mut volume) = (negated(old.balance), old.class.volume);
        if volume != new.class.volume {
            if volume != ObjectId::ROOT {
                quotas.post(volume, added, taken_blocks);
            }
            (added, volume) = (Balance::default(), new.class.volume);
        }
        added.add(new.balance);
        let taken_blocks = if volume == old.class.volume { taken_blocks } else { 0 };
        if volume != ObjectId::ROOT && (added != Balance::default() || taken_blocks > 0) {
            quotas.post(volume, added, taken_blocks);
        }
    }

    /// Posts `new`, and returns what the commit has to add to the sums of volumes and policies.
    pub fn seal(&mut self, quotas: &Quotas, new: Charge) -> Balances {
        self.post(quotas, new);
        let mut added = Balances::default();
        let Some(Open { sealed, posted, .. }) = self.0.take().map(|it| *it) else { return added };
        let old = Charge {
            balance: negated(sealed.balance),
            usage: Usage::default() - sealed.usage,
            ..sealed
        };
        for Charge { class, balance, usage } in [old, posted] {
            if class.volume != ObjectId::ROOT {
                added.add_to_volume(class.volume, balance);
            }
            if class.policy != Policy::Inherit {
                added.add_to_policy(class.policy, usage);
            }
        }
        added
    }

    /// Subtracts `excess` from the volume's account when this object is next posted and sealed. A recount uses this to
    /// remove usage that belongs to no existing object.
    pub fn write_off(&mut self, excess: Balance) {
        if let Some(open) = &mut self.0 {
            open.sealed.balance.add(excess);
            open.posted.balance.add(excess);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::volume_entry::VolumeEntry;
    use crate::status::VolumeLimits;
    use crate::types::{Attr, Kind, Time};
    use rustix::io::Errno;
    use std::sync::Arc;

    const VOLUME: ObjectId = ObjectId(9);

    fn with_quota(blocks: u64) -> Quotas {
        let entry = VolumeEntry {
            path: "/home".into(),
            way: Vec::new(),
            parent: ObjectId::ROOT,
            stub: Attr::new(VOLUME, Kind::Directory, 0, Time::default()),
            stub_xattrs: XattrMap::new(),
            since: 0,
            limits: VolumeLimits { quota_bytes: Some(blocks * BLOCK), ..VolumeLimits::default() },
            dir: Default::default(),
        };
        let quotas = Quotas::new(Arc::default());
        quotas.set_volumes(&[(VOLUME, Arc::new(entry))].into());
        quotas
    }

    fn charge(blocks: i64) -> Charge {
        let class = StorageClass { volume: VOLUME, ..StorageClass::default() };
        Charge { class, balance: Balance { blocks, kept_bytes: 0 }, usage: Usage::default() }
    }

    #[test]
    fn two_changes_under_way_cannot_pass_the_quota_together() {
        let quotas = with_quota(10);
        let [mut one, mut other] = [(); 2].map(|()| Charges::starting_from(charge(0)));
        one.take(&quotas, 6).unwrap();
        assert!(other.take(&quotas, 5).unwrap_err().is(Errno::DQUOT));
        // The first change added only 2 of the 6 blocks that it took.
        one.post(&quotas, charge(2));
        other.take(&quotas, 8).unwrap();
        assert!(other.take(&quotas, 1).is_err());
    }

    #[test]
    fn the_commit_gets_the_sum_of_what_was_posted() {
        let quotas = with_quota(100);
        quotas.open_accounts(&[(VOLUME, charge(3).balance)].into());
        let mut charges = Charges::starting_from(charge(3));
        charges.post(&quotas, charge(20));
        assert_eq!(quotas.balance(VOLUME).blocks, 20);
        let committed = charges.seal(&quotas, charge(8));
        assert_eq!((committed.volumes[&VOLUME].blocks, quotas.balance(VOLUME).blocks), (5, 8));
        assert!(charges.is_empty());
    }
}
