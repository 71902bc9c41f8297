//! An open array's view of its lease: which host owns the array, and whether this host may still use it.

use super::{Lease, Quorum, Tenure};
use crate::error::{Error, Result};
use crate::format::superblock::Superblock;
use std::sync::Arc;
use threads::Mutex;

pub const LOST: &str =
    "this host has lost the lease, and another may own the array by now; unmount it here";

/// Tracks which host owns the array. If the array is not shared, every check passes.
pub struct Ownership {
    is_shared: bool,
    /// The host that held the lease, according to the members, when they were opened.
    last_owner: Option<String>,
    tenure: Option<Arc<Tenure>>,
    lease: Mutex<Option<Lease>>,
}

impl Ownership {
    pub fn new(is_shared: bool, last_owner: Option<String>, lease: Option<Lease>) -> Self {
        let tenure = lease.as_ref().map(|lease| lease.tenure().clone());
        Self { is_shared, last_owner, tenure, lease: Mutex::new(lease) }
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// Gives up this array's handle on the lease. The lease is released when the last handle is dropped.
    pub(in crate::members) fn take_lease(&self) -> Option<Lease> {
        self.lease.lock().take()
    }

    pub fn tenure(&self) -> Option<&Arc<Tenure>> {
        self.tenure.as_ref()
    }

    /// A handle on the lease. `None` if this host took no lease, has closed the array, or has stopped
    /// it after losing the lease.
    pub fn lease(&self) -> Option<Lease> {
        self.lease.lock().clone()
    }

    pub fn has_lost_lease(&self) -> bool {
        self.tenure().is_some_and(|tenure| tenure.has_ended())
    }

    pub fn check_lease(&self) -> Result<()> {
        if self.tenure().is_some_and(|tenure| !tenure.holds()) {
            Err(Error::Halted(LOST.into()))
        } else {
            Ok(())
        }
    }

    /// Fails if a write still hangs on a member. Call this after `Health::release`, so that the unmount fails in that
    /// case: a cluster manager then fences this host.
    pub fn check_no_write_is_left(&self) -> Result<()> {
        const REASON: &str = "a write hangs on a member, and may land when another host has the array; \
                              cut this host off from the disks first";
        match self.tenure().is_some_and(|tenure| tenure.has_left_writes()) {
            true => Err(Error::Halted(REASON.into())),
            false => Ok(()),
        }
    }

    /// A warning if the array is shared and `present` members are too few for any host to claim the lease.
    pub fn take_over_warning(&self, superblock: &Superblock, present: usize) -> Option<String> {
        let needed = Quorum::of(superblock).to_claim();
        (self.is_shared && present < needed && !self.has_lost_lease()).then(|| {
            format!("a take-over or a new mount needs {needed} members, and {present} are here")
        })
    }

    /// The host that owns a shared array, or that last owned it and did not release the lease.
    pub fn owner(&self) -> Option<String> {
        match self.tenure() {
            Some(tenure) => (!tenure.has_ended()).then(|| tenure.claim.host.clone()),
            None => self.last_owner.clone(),
        }
    }
}
