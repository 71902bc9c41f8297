//! What an open array does with its lease: it asks whether that holds, and stops when it does not.

use super::{Lease, Quorum, Tenure};
use crate::error::{Error, Result};
use crate::format::superblock::Superblock;
use std::sync::Arc;
use threads::Mutex;

pub const LOST: &str =
    "this host has lost the lease, and another may own the array by now; unmount it here";

/// Which host has the array. For one that is not shared, every check passes.
pub struct Ownership {
    is_shared: bool,
    /// The host that the members' lease named when they were opened.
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

    /// Until the array is closed, or has stopped for want of it.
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

    /// Follows `release`. A cluster manager fences a host whose unmount fails.
    pub fn check_no_write_is_left(&self) -> Result<()> {
        const REASON: &str = "a write hangs on a member, and may land when another host has the array; \
                              cut this host off from the disks first";
        match self.tenure().is_some_and(|tenure| tenure.has_left_writes()) {
            true => Err(Error::Halted(REASON.into())),
            false => Ok(()),
        }
    }

    /// Why no host could take a shared array over with the members that are here, if so.
    pub fn take_over_warning(&self, superblock: &Superblock, present: usize) -> Option<String> {
        let needed = Quorum::of(superblock).to_claim();
        (self.is_shared && present < needed && !self.has_lost_lease()).then(|| {
            format!("a take-over or a new mount needs {needed} members, and {present} are here")
        })
    }

    /// The host that has a shared array, or that last had it and did not release it.
    pub fn owner(&self) -> Option<String> {
        match self.tenure() {
            Some(tenure) => (!tenure.has_ended()).then(|| tenure.claim.host.clone()),
            None => self.last_owner.clone(),
        }
    }
}
