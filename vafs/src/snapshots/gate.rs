//! Coordinates snapshots with the programs that use the array, and with the kernel.
//!
//! Changes to a volume pass through a *gate*, which makes them wait while the volume is frozen or being patched. The
//! kernel is made to write back its cached changes before a snapshot, and to drop what it caches of the objects that a
//! patch has changed.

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

/// Controls what the kernel caches of the mounted filesystem. The FUSE layer implements it.
pub trait KernelCache: Send + Sync {
    /// Makes the kernel write back the changes that exist only in its cache.
    fn hand_over(&self);
    /// Whether a program has this file open.
    fn is_open(&self, id: Id) -> bool;
    /// Invalidates the kernel's cached attributes of an object. This never blocks.
    fn expire(&self, id: Id);
    /// Invalidates the kernel's cached names, attributes and data. That can block until FUSE requests have been
    /// answered. If `patient`, the caller waits for it; otherwise it runs on a new thread. A thread that must end
    /// before the array can close must not be `patient`.
    fn forget(self: Arc<Self>, stale: Stale, patient: bool);
}

/// The objects and directory entries that have changed without the kernel's knowledge.
#[derive(Clone, Default)]
pub struct Stale {
    pub objects: Vec<Id>,
    pub names: Vec<(Id, OsString)>,
}

/// State that the snapshots of all volumes share: the kernel's cache, and the progress of patches and background work.
#[derive(Default)]
pub struct Standby {
    cache: Option<Arc<dyn KernelCache>>,
    /// A caller is running a rollback, a restore or a receive.
    pub(super) is_busy: bool,
    /// A restore is changing files. The catalog does not show this, because a restore's intent is always a revert.
    pub(super) is_restoring: bool,
    /// How many patches have been abandoned and turned into reverts.
    pub(super) turned_back: u64,
    /// The last failure of each kind of background work: finishing a patch, freeing the space of deleted snapshots
    /// (`reclaim`), and following the schedules (`schedule`).
    pub(super) patch: Option<Setback>,
    pub(super) reclaim: Option<Setback>,
    pub(super) schedule: Option<Setback>,
}

/// A failure of background work that will be retried.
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

/// A guard that makes all changes to one volume wait until it is dropped.
pub struct Frozen<'a>(&'a AtomicU64);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.store(0, SeqCst);
    }
}

impl Snapshots {
    /// Makes new changes to this volume wait, and waits for those in progress. The caller must hold the `patching`
    /// lock.
    pub(super) fn freeze(&self) -> Frozen<'_> {
        self.locks.frozen.store(self.volume.0, SeqCst);
        drop(self.locks.gate.write());
        Frozen(&self.locks.frozen)
    }

    /// The volume whose changes have to wait, because it is frozen or being patched. A patch is recorded before its
    /// volume is unfrozen, so no change can slip in between.
    pub(crate) fn held_volume(&self) -> Option<ObjectId> {
        match self.locks.frozen.load(SeqCst) {
            0 => self.array.catalog_store().is_patching().then(|| self.array.catalog().patched),
            volume => Some(ObjectId(volume)),
        }
    }

    /// Lets a change through the gate. It waits until no volume for which `concerns` is true is frozen or being
    /// patched, and the guard keeps it so. While holding the guard, call nothing else that takes the gate. If the patch
    /// that it waits for has stopped with an error, this fails with the same errno.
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

    /// Fails with `ESTALE` if an old descriptor of a deleted file would change the file that a rollback has brought
    /// back under the same id. After the next lookup the kernel rejects such descriptors itself, because the inode's
    /// generation differs.
    pub(crate) fn check_not_outdated(&self, ids: &[ObjectId]) -> Result<()> {
        let is_outdated =
            self.array.holds().has_outdated(ids) && self.locks.standby.lock().cache.is_some();
        require(!is_outdated, Errno::STALE)
    }

    pub(crate) fn attach(&self, cache: Arc<dyn KernelCache>) {
        self.locks.standby.lock().cache = Some(cache);
    }

    /// Whether a program has this file open. `None` if the array is not mounted, so that there is no kernel to ask.
    pub(crate) fn is_open(&self, id: ObjectId) -> Option<bool> {
        self.locks.standby.lock().cache.as_ref().map(|cache| cache.is_open(id.into()))
    }

    pub(super) fn flush_kernel(&self) {
        let cache = self.locks.standby.lock().cache.clone();
        cache.iter().for_each(|cache| cache.hand_over());
    }

    /// Invalidates only the kernel's cached attributes. Unlike `tell_kernel`, this is safe while changes still wait at
    /// the gate. It has to happen before they go on, because an append needs the file's new length.
    pub(super) fn expire_attributes(&self, stale: &Stale) {
        let Some(cache) = self.locks.standby.lock().cache.clone() else { return };
        stale
            .objects
            .iter()
            .filter(|&&id| self.array.holds().has(id))
            .for_each(|&id| cache.expire(id));
    }

    /// Makes the kernel forget these objects and names. The caller must hold no lock that a FUSE request may need.
    pub(crate) fn tell_kernel(&self, mut stale: Stale, patient: bool) {
        let Some(cache) = self.locks.standby.lock().cache.clone() else { return };
        let is_known = |id: Id| id == Id::ROOT || self.array.holds().has(id);
        stale.objects.retain(|&id| is_known(id));
        stale.names.retain(|name| is_known(name.0));
        if !stale.objects.is_empty() || !stale.names.is_empty() {
            cache.forget(stale, patient);
        }
    }

    /// Records a failure as an event, unless the array is closing.
    pub(super) fn raise(&self, setback: &Setback) {
        if self.array.closing().check().is_ok() {
            self.array.members().history().note(EventKind::Snapshot, None, setback.message.clone());
        }
    }

    /// Warnings for `vafs status`: background work that has failed, and a patch that is not finished.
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
