//! The storage class of an object, which is its volume and its policy, and the usage totals for each volume and policy.

use super::usage::Usage;
use super::wire::{Reader, Writer};
use crate::block::BLOCK;
use crate::types::{MAX_MEMBERS, ObjectId, Policy};
use std::collections::BTreeMap;

/// With this many volumes, their balances take at most a quarter of a superblock.
pub const MAX_VOLUMES: usize = 4096;
const MIRROR: u64 = MAX_MEMBERS as u64 + 1;

/// An object's volume and policy. A new object inherits both from its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StorageClass {
    /// A volume is known by the id of its root.
    pub volume: ObjectId,
    pub policy: Policy,
}

impl Default for StorageClass {
    fn default() -> Self {
        Self { volume: ObjectId::ROOT, policy: Policy::Inherit }
    }
}

impl StorageClass {
    pub fn write(self, out: &mut Writer) {
        write_policy(out.number(self.volume.0), self.policy);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self { volume: from.id()?, policy: read_policy(from)? })
    }
}

fn write_policy(out: &mut Writer, policy: Policy) {
    out.number(match policy {
        Policy::Inherit => 0,
        Policy::Parity(parity) => u64::from(parity) + 1,
        Policy::Mirror => MIRROR,
    });
}

fn read_policy(from: &mut Reader<'_>) -> Option<Policy> {
    Some(match from.at_most(MIRROR)? {
        0 => Policy::Inherit,
        MIRROR => Policy::Mirror,
        number => Policy::Parity(number as u8 - 1),
    })
}

/// The usage of a volume, or a change in that usage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// The blocks that count against the volume's quota. This number is exact.
    pub blocks: i64,
    /// An estimate of the data that only the volume's snapshots hold.
    pub kept_bytes: i64,
}

impl Balance {
    pub fn add(&mut self, more: Self) {
        self.blocks = self.blocks.saturating_add(more.blocks);
        self.kept_bytes = self.kept_bytes.saturating_add(more.kept_bytes);
    }

    pub fn used_bytes(self) -> u64 {
        self.blocks.clamp(0, 1 << 50) as u64 * BLOCK
    }

    pub fn snapshot_bytes(self) -> u64 {
        self.kept_bytes.clamp(0, 1 << 62) as u64
    }
}

/// The usage of each volume and each policy, or a change in it. The root volume and the array's default policy have no
/// entry.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Balances {
    pub volumes: BTreeMap<ObjectId, Balance>,
    /// Each policy's part of the array's `Usage`. These are estimates too.
    pub policies: BTreeMap<Policy, Usage>,
}

impl Balances {
    pub fn is_empty(&self) -> bool {
        self.volumes.is_empty() && self.policies.is_empty()
    }

    pub fn add_to_volume(&mut self, volume: ObjectId, more: Balance) {
        let balance = self.volumes.entry(volume).or_default();
        balance.add(more);
        if *balance == Balance::default() {
            self.volumes.remove(&volume);
        }
    }

    pub fn add_to_policy(&mut self, policy: Policy, mut more: Usage) {
        more.kept_bytes = 0;
        let usage = self.policies.entry(policy).or_default();
        *usage = *usage + more;
        if *usage == Usage::default() {
            self.policies.remove(&policy);
        }
    }

    pub fn add(&mut self, more: &Self) {
        more.volumes.iter().for_each(|(&volume, &more)| self.add_to_volume(volume, more));
        more.policies.iter().for_each(|(&policy, &more)| self.add_to_policy(policy, more));
    }

    pub fn write(&self, out: &mut Writer) {
        out.list(&self.volumes, |out, (id, balance)| {
            out.number(id.0).signed(balance.blocks).signed(balance.kept_bytes);
        });
        out.list(&self.policies, |out, (&policy, usage)| {
            write_policy(out, policy);
            usage.write(out);
        });
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        let volumes = from.list(|from| {
            Some((from.id()?, Balance { blocks: from.signed()?, kept_bytes: from.signed()? }))
        })?;
        let policies = from.list(|from| Some((read_policy(from)?, Usage::read(from)?)))?;
        Some(Self { volumes, policies })
    }
}
