//! The lease of a shared array, which lets only one host at a time use it. docs/design/lease.md argues why it is safe.
//!
//! Each member holds the lease in a block of its own, which the owner keeps rewriting (`tenure.rs`). Another host may
//! claim the lease (`claim.rs`) once it has seen those blocks released, or unchanged for a whole *term* (`watch.rs`).
//!
//! The lease blocks are read and written through separate descriptors and threads, so queued work never
//! delays a renewal. This module guarantees that a read or write on a store begins only while no other
//! host can have won the lease.

mod claim;
mod ownership;
mod switch;
mod tenure;
mod watch;

pub(crate) use claim::take;
pub(crate) use ownership::{LOST, Ownership};
pub(crate) use switch::{check_is_device, set_shared};
pub(crate) use tenure::Tenure;
pub use watch::await_silence;
pub(crate) use watch::check_not_live;

use crate::format::lease::LeaseRecord;
use crate::format::superblock::Superblock;
use crate::options::Options;
use crate::types::Slots;
use member_fs::{Disks, Fence, Handle, LeaseArea, LeaseBlock, ListedDevice, Store};
use rustix::io::Errno;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// A lease that this host has won. It is released when the last clone is dropped.
#[derive(Clone)]
pub struct Lease(Arc<Keeper>);

struct Keeper {
    tenure: Arc<Tenure>,
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.tenure.release();
    }
}

impl Lease {
    /// Erases the type so that the lease can be passed in [`Options`], which is in a lower layer and cannot name it.
    pub(crate) fn into_handle(self) -> Handle {
        self.0
    }

    pub(crate) fn given_in(options: &Options) -> Option<Self> {
        options.lease.clone()?.downcast().ok().map(Self)
    }

    pub(crate) fn tenure(&self) -> &Arc<Tenure> {
        &self.0.tenure
    }

    /// Returns a copy of `options` whose devices are fenced: they can be read and written only while the lease holds.
    pub(crate) fn fence(&self, options: &Options) -> Options {
        let tenure = self.tenure().clone();
        let fence =
            Fence { writes: tenure.writes.clone(), is_open: Arc::new(move || tenure.holds()) };
        let fenced = Fenced { disks: options.disks.clone(), fence };
        Options { disks: Arc::new(fenced), lease: None, ..options.clone() }
    }
}

struct Fenced {
    disks: Arc<dyn Disks>,
    fence: Fence,
}

impl Disks for Fenced {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Store>> {
        let store = self.disks.open(path)?;
        store.device().inspect(|device| device.set_fence(self.fence.clone()));
        Ok(store)
    }

    fn devices(&self) -> Vec<ListedDevice> {
        self.disks.devices()
    }

    fn uptime(&self) -> std::time::Duration {
        self.disks.uptime()
    }
}

/// The members and the parity of an array, which decide on how many members the lease must be renewed or claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Quorum {
    slots: Slots,
    parity: usize,
}

impl Quorum {
    pub fn of(superblock: &Superblock) -> Self {
        Self { slots: superblock.slots(|_| true), parity: superblock.weakest_parity.into() }
    }

    /// On how many members a renewal must succeed: N-M, for N members and parity M.
    fn to_renew(self) -> usize {
        self.slots.len() - self.parity
    }

    /// How many members a claimant must win. Any set of this size overlaps both the members on which the owner renews
    /// and the members that a rival claimant needs.
    fn to_claim(self) -> usize {
        self.to_renew().max(self.parity + 1)
    }
}

fn open_area(disks: &dyn Disks, path: &Path) -> io::Result<LeaseArea> {
    disks.open(path)?.device().ok_or(Errno::NOTBLK)?.lease_area()
}

pub(super) fn read_record(area: &LeaseArea) -> io::Result<Option<LeaseRecord>> {
    Ok(area.read(LeaseBlock::Lease)?.and_then(|bytes| LeaseRecord::decode(&bytes)))
}
