//! What snapshots need of those who use the array: that changes wait for a patch, and that the kernel
//! hands over and forgets what it caches.

use super::Snapshots;
use crate::error::{Error, Result, require};
use crate::format::catalog::Intent;
use crate::members::EventKind;
use crate::types::{Id, ObjectId};
use rustix::io::Errno;
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use threads::{Instant, RwLockReadGuard};

const POLL: Duration = Duration::from_millis(20);

pub trait KernelCache: Send + Sync {
    /// Hands over the changes that only it has.
    fn hand_over(&self);
    /// Whether a program has this file open.
    fn is_open(&self, id: Id) -> bool;
    /// This never waits.
    fn expire(&self, id: Id);
    /// This may wait for requests, so a thread that closing waits for must not be `patient`.
    fn forget(self: Arc<Self>, stale: Stale, patient: bool);
}

/// What has changed behind the kernel's back.
#[derive(Clone, Default)]
pub struct Stale {
    pub objects: Vec<Id>,
    pub names: Vec<(Id, OsString)>,
}

#[derive(Default)]
pub struct Standby {
    cache: Option<Arc<dyn KernelCache>>,
    /// A caller is at work on a rollback or a receive.
    pub(super) is_busy: bool,
    /// A restore is changing files. Its intent is a revert from the start.
    pub(super) is_restoring: bool,
    /// How many patches were turned back.
    pub(super) turned_back: u64,
    /// Why the patch that is under way does not get on.
    pub(super) patch: Option<Setback>,
    pub(super) reclaim: Option<Setback>,
    pub(super) schedule: Option<Setback>,
}

/// Work that has failed, and is tried again.
#[derive(Clone)]
pub struct Setback {
    pub errno: i32,
    pub message: String,
    pub since: Instant,
}

impl Setback {
    pub fn of<T>(what: &str, result: &Result<T>) -> Option<Self> {
        let error = result.as_ref().err()?;
        Some(Self {
            errno: error.errno(),
            message: format!("{what}: {error}"),
            since: Instant::now(),
        })
    }
}

/// While this lives, nothing changes in one volume.
pub struct Frozen<'a>(&'a AtomicU64);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.store(0, SeqCst);
    }
}

impl Snapshots {
    /// Waits for the changes that have begun. The caller has the turn.
    pub(super) fn freeze(&self) -> Frozen<'_> {
        self.locks.frozen.store(self.volume.0, SeqCst);
        drop(self.locks.gate.write());
        Frozen(&self.locks.frozen)
    }

    /// The volume that is frozen, or else being patched. It passes from the one to the other without a gap.
    pub(crate) fn held_volume(&self) -> Option<ObjectId> {
        match self.locks.frozen.load(SeqCst) {
            0 => self.array.catalog_store().is_patching().then(|| self.array.catalog().patched),
            volume => Some(ObjectId(volume)),
        }
    }

    /// Waits until no volume that a change `concerns` is frozen or being patched, and none will be for as long as the
    /// result lives. Nothing else that takes the gate may be called meanwhile.
    pub(crate) fn admit(
        &self,
        concerns: impl Fn(ObjectId) -> bool,
    ) -> Result<RwLockReadGuard<'_, ()>> {
        loop {
            let gate = self.locks.gate.read();
            if !self.held_volume().is_some_and(&concerns) {
                return Ok(gate);
            }
            drop(gate);
            self.array.members().writable()?;
            require(self.array.closing().check().is_ok(), Errno::ROFS)?;
            if let Some(setback) = &self.locks.standby.lock().patch {
                return Err(Error::Posix(setback.errno));
            }
            threads::sleep(POLL);
        }
    }

    /// Keeps a descriptor of a deleted file from changing the one that a rollback has brought back. After
    /// the next lookup the kernel does that, since the generation differs.
    pub(crate) fn check_not_outdated(&self, ids: &[ObjectId]) -> Result<()> {
        let is_outdated =
            self.array.holds().has_outdated(ids) && self.locks.standby.lock().cache.is_some();
        require(!is_outdated, Errno::STALE)
    }

    pub(crate) fn attach(&self, cache: Arc<dyn KernelCache>) {
        self.locks.standby.lock().cache = Some(cache);
    }

    /// Whether a program has a file open. `None` without a kernel.
    pub(crate) fn is_open(&self, id: ObjectId) -> Option<bool> {
        self.locks.standby.lock().cache.as_ref().map(|cache| cache.is_open(id.into()))
    }

    pub(super) fn flush_kernel(&self) {
        let cache = self.locks.standby.lock().cache.clone();
        cache.iter().for_each(|cache| cache.hand_over());
    }

    /// The part of `tell_kernel` that can be done before changes go on. An append needs the right length.
    pub(super) fn expire_attributes(&self, stale: &Stale) {
        let Some(cache) = self.locks.standby.lock().cache.clone() else { return };
        stale
            .objects
            .iter()
            .filter(|&&id| self.array.holds().has(id))
            .for_each(|&id| cache.expire(id));
    }

    /// No lock may be held that a request may need.
    pub(crate) fn tell_kernel(&self, mut stale: Stale, patient: bool) {
        let Some(cache) = self.locks.standby.lock().cache.clone() else { return };
        let is_known = |id: Id| id == Id::ROOT || self.array.holds().has(id);
        stale.objects.retain(|&id| is_known(id));
        stale.names.retain(|name| is_known(name.0));
        if !stale.objects.is_empty() || !stale.names.is_empty() {
            cache.forget(stale, patient);
        }
    }

    pub(super) fn raise(&self, setback: &Setback) {
        if self.array.closing().check().is_ok() {
            self.array.members().history().note(EventKind::Snapshot, None, setback.message.clone());
        }
    }

    /// What the owner should know.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let standby = self.locks.standby.lock();
        let setbacks = [&standby.patch, &standby.reclaim, &standby.schedule];
        let mut warnings: Vec<_> =
            setbacks.into_iter().flatten().map(|it| it.message.clone()).collect();
        if self.array.catalog_store().is_patching() {
            let unfinished = match self.array.catalog().intent {
                Some(Intent::Revert { .. }) => {
                    "the files are being put back as a snapshot has them, which is not finished; until it \
                     is, programs see that snapshot, and cannot change anything"
                }
                _ => {
                    "a rollback or receive is not finished; until it is, programs see the files from \
                     before it, and cannot change them"
                }
            };
            warnings.push(unfinished.into());
        }
        warnings
    }
}
