//! What an open array does with its lease: it asks whether that holds, and stops when it does not.

use super::{Lease, Quorum, Tenure};
use crate::error::{Error, Result};
use crate::members::{Disk, EventKind, Members};
use std::sync::Arc;

const LOST: &str =
    "this host has lost the lease, and another may own the array by now; unmount it here";

impl Members {
    pub fn tenure(&self) -> Option<&Arc<Tenure>> {
        self.tenure.as_ref()
    }

    pub fn let_slow_sectors_suspend_lease(self: &Arc<Self>) {
        let own = Arc::downgrade(self);
        // The watchdog may itself be waiting for the suspension to end, so the deadline is checked here too.
        let is_busy = |it: Arc<Self>| {
            it.disks(it.attached())
                .any(|disk| disk.is_busy_with_slow_sector() && !it.is_past_every_deadline(&disk))
        };
        self.tenure()
            .inspect(|tenure| tenure.suspend_while(move || own.upgrade().is_some_and(is_busy)));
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

    /// Lets go of the members if the lease is lost. Returns true the first time.
    pub fn stop_without_lease(&self) -> bool {
        let is_news = self.has_lost_lease() && self.lease.lock().take().is_some();
        if is_news {
            self.refuse_changes(LOST);
            self.note(EventKind::Lease, None, LOST.into());
            self.attached().iter().for_each(|slot| _ = self.detach(slot));
            self.with_predecessor().iter().for_each(|slot| self.close_predecessor(slot));
        }
        is_news
    }

    /// While the array is idle, nothing else would notice a member that has died.
    pub(in crate::members) fn fail_if_unrenewed(&self, disk: &Arc<Disk>) {
        if self.tenure().is_some_and(|tenure| {
            !tenure.has_ended()
                && tenure.fails_on(disk.stamp.slot, self.options.deadline)
                && !disk.has_lately_been_stuck()
        }) {
            self.fail(disk, "the lease cannot be renewed there");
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
    pub fn take_over_warning(&self) -> Option<String> {
        let (present, needed) = (self.attached().len(), Quorum::of(&self.superblock()).to_claim());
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
