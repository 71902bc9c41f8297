//! A *revert* makes the present tree equal to the latest snapshot, and keeps nothing of what it replaces. It is how a
//! patch is undone, and how `vafs snapshot rollback --discard-later` works.
//!
//! A revert needs almost no free space. It first destroys the objects that the snapshot lacks. Kept segments move back
//! without being copied, and each piece that must be copied frees its source. An object for which there is no space is
//! retried after the others.

use super::Snapshots;
use super::delta::{Delta, ItemSink, ids_in, put_object};
use super::patch::{Pass, Patcher};
use crate::catalog::shown_in;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Catalog, Ended, Intent, Maker, Snap};
use crate::format::superblock::Features;
use crate::members::EventKind;
use crate::objects::{Depth, View};
use crate::ranges::without;
use crate::space::Need;
use crate::stripe::PRESENT;
use crate::types::{Kind, ObjectId, Size, Slots};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::sync::atomic::Ordering::SeqCst;

/// The space that a revert needs on each member: a new segment with its first block, and the tree nodes above it.
const WORKING_BYTES: u64 = 32 << 10;

/// Why a patch is undone.
#[derive(PartialEq, Eq)]
pub enum Cause {
    Full,
    Cancelled,
    Other(String),
}

impl std::fmt::Display for Cause {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Full => "it ran out of room",
            Self::Cancelled => "`vafs cancel` called it off",
            Self::Other(why) => why,
        })
    }
}

impl Snapshots {
    /// Undoes the rollback, restore or receive that is changing files, in any volume. Returns whether one was undone.
    #[doc(hidden)]
    pub fn cancel(&self) -> Result<bool> {
        let standby = self.locks.standby.lock();
        let (turned_back, is_restoring) = (standby.turned_back, standby.is_restoring);
        drop(standby);
        let intent = self.array.catalog().intent.clone();
        if !is_restoring
            && !matches!(intent, Some(Intent::Rollback { .. } | Intent::Receive { .. }))
        {
            return Ok(false);
        }
        self.array.members().writable()?;
        self.locks.is_cancelled.store(true, SeqCst);
        let _turn = self.locks.patching.lock();
        let ended = self.carry_out(None, true);
        self.locks.is_cancelled.store(false, SeqCst);
        ended.map(|_| self.locks.standby.lock().turned_back != turned_back)
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.locks.is_cancelled.load(SeqCst)
    }

    /// Classifies the error that stopped a patch. Cancellation and lack of space are causes to undo the patch. Any
    /// other error is returned, and the patch is retried later.
    pub(super) fn cause_of(&self, error: Error) -> Result<Cause> {
        match error {
            _ if self.is_cancelled() => Ok(Cause::Cancelled),
            error if error.is(Errno::NOSPC) => Ok(Cause::Full),
            error => Err(error),
        }
    }

    /// Records every object that the patch was to bring into the tree, so that the revert finds them. A patch normally
    /// records them as it goes, but an older vafs without reverts may have begun this one.
    fn note_arrivals(&self) -> Result<()> {
        let catalog = self.array.catalog();
        let (before, ids) = match catalog.intent {
            Some(Intent::Rollback { before, from, to }) => {
                (before, self.delta(Some(from), to)?.returning())
            }
            Some(Intent::Receive { before, spool, .. }) => {
                (before, self.load_id_map()?.received_after(spool))
            }
            _ => return Ok(()),
        };
        shown_in(&catalog, self.volume)
            .filter(|it| it.commit == before)
            .try_for_each(|it| self.doom(it, &ids))
    }

    /// Adds these objects to the dead list of `target`, so that a revert to it finds them even if they have no name.
    fn doom(&self, target: &Snap, ids: &RangeSet<u64>) -> Result<()> {
        let entries = ids_in(ids).map(|id| Ended { id, first: target.commit + 1 });
        self.array.catalog_store().extend_dead_list(target.dead_list, &entries.collect::<Vec<_>>())
    }

    /// Fails unless the members have the small amount of working space that a revert needs.
    pub(super) fn check_can_revert(&self) -> Result<()> {
        let need = Need::LastResort;
        match self.array.change(need, || {
            self.array.space().promise_on(Slots::ALL, WORKING_BYTES, 0, need.into())
        }) {
            Err(error) if error.is(Errno::NOSPC) => {
                refuse!(
                    "this needs {} free on each member, and some have less; free some space on them",
                    Size(WORKING_BYTES)
                )
            }
            result => result,
        }
    }

    /// Abandons the patch: changes its intent into a revert to the snapshot taken before it. That snapshot is deleted
    /// after the revert, unless it is held or pinned.
    pub(super) fn turn_back(&self) -> Result<()> {
        self.array.committer().require_feature(Features::SKIPS)?;
        self.array.objects().unless_damaged(self.note_arrivals())?;
        let _removal = self.locks.removal.lock();
        self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            let Some(to) = catalog.intent.as_ref().and_then(Intent::before) else { return Ok(()) };
            for it in catalog.snapshots.iter_mut().filter(|it| it.volume == self.volume) {
                it.is_deleted |= it.commit > to;
                if it.commit == to && !it.is_held && !self.is_pinned(it) {
                    it.maker = Maker::Patch;
                }
            }
            catalog.intent = Some(Intent::Revert { to });
            Ok(())
        })?;
        self.locks.standby.lock().turned_back += 1;
        Ok(())
    }

    pub(super) fn revert_intent(&self, patcher: &mut Patcher<'_>) -> Result<()> {
        self.revert(self.array.catalog_store().present(self.volume), patcher)
    }

    /// Reverts to the snapshot of commit `to`, and ends the patch. If space runs out, it tries again as long as each
    /// round postpones fewer objects. Then it does the same with `Need::LastResort`, before it gives up.
    pub(super) fn revert(&self, to: u64, patcher: &mut Patcher<'_>) -> Result<()> {
        let catalog = self.array.catalog();
        let target = shown_in(&catalog, self.volume)
            .find(|it| it.commit == to)
            .ok_or(Error::Lost(self.volume.into()))?;
        if catalog.snapshots.iter().any(|it| it.is_deleted) {
            // Deleted snapshots hold space that the revert could use. If freeing it fails, that is retried later.
            _ = self.reclaim();
        }
        let (mut need, mut fewest) = (Need::Revert, usize::MAX);
        loop {
            patcher.begin_revert(need, target.maker == Maker::Patch);
            match self.attempt(patcher, |patcher| self.revert_once(target, patcher)) {
                Err(error) if error.is(Errno::NOSPC) => match patcher.postponed {
                    count if count < fewest => fewest = count,
                    _ if need == Need::Revert => (need, fewest) = (Need::LastResort, usize::MAX),
                    _ => return Err(error),
                },
                result => break result?,
            }
            self.array.committer().sync()?;
        }
        // Keep the hidden snapshot if it may have the only good copy of something that could not be put back.
        let is_needed = target.maker == Maker::Patch
            && !(patcher.failed.is_empty() && patcher.partial.is_empty());
        let label = is_needed.then(|| self.label_by_time(&self.array.catalog(), "before-undo-"));
        if let Some(label) = &label {
            let message = format!(
                "damage has kept some files from being put back; snapshot {:?} has them, should they become readable",
                label.name
            );
            self.array.members().history().note(EventKind::Snapshot, None, message);
        }
        let keep = |catalog: &mut Catalog, _| {
            let hidden = catalog.snapshots.iter_mut().filter(|it| it.maker == Maker::Patch);
            for (it, label) in hidden.filter(|it| it.serial == target.serial).zip(&label) {
                (it.maker, it.label) = (Maker::Admin, label.clone());
            }
        };
        self.end_patch(patcher, keep)
    }

    fn revert_once(&self, target: &Snap, patcher: &mut Patcher<'_>) -> Result<()> {
        let mut delta = self.delta_for_revert(target)?;
        patcher.failed.extend(delta.lost);
        let keepers = self.keepers_of_volumes(&delta);
        // Record the objects to be destroyed. Once their names are removed, nothing else would lead to them after a
        // crash.
        self.doom(target, &delta.gone)?;
        self.apply_pass(&delta, Pass::Detach, patcher)?;
        patcher.check_none_postponed()?;
        self.end_gone(&mut delta, patcher)?;
        for pass in [Pass::Objects, Pass::Attach] {
            self.apply_pass(&delta, pass, patcher)?;
            patcher.check_none_postponed()?;
        }
        keepers.into_iter().try_for_each(|dir| patcher.recount_links(dir))
    }

    /// Makes a deleted file that the patch has revived equal to its last version again. This frees the blocks that were
    /// copied to revive it.
    fn give_back_copies(&self, id: ObjectId, patcher: &mut Patcher<'_>) -> Result<()> {
        // Keep the file's versions from being dropped meanwhile.
        let _reclaiming = self.locks.reclaiming.lock();
        let mut put = || {
            let mut object = self.array.lock(id, Depth::Confirmed)?;
            let is_file = object.attr().kind == Kind::File;
            let (contents, subfiles) = object.contents()?;
            let Some(at) = contents.last_kept_commit(subfiles)?.filter(|_| is_file) else {
                return Ok(());
            };
            if contents.next_changed(subfiles, at, 0)?.is_none() {
                return Ok(());
            }
            drop(object);
            patcher.expect(View { id, at })?;
            put_object(&self.array, (View { id, at }, false), Some(PRESENT), patcher)
        };
        match put() {
            // Without space for this, the copies stay until the snapshots that show the file are deleted.
            Err(error) if error.is(Errno::NOSPC) => Ok(()),
            result => self.array.objects().unless_damaged(result).map(drop),
        }
    }

    /// Destroys the objects that the target snapshot lacks, and removes them from the delta.
    fn end_gone(&self, delta: &mut Delta, patcher: &mut Patcher<'_>) -> Result<()> {
        patcher.pass = Pass::Objects;
        if patcher.is_undoing {
            ids_in(&delta.gone).try_for_each(|id| self.give_back_copies(id, patcher))?;
        }
        delta.put_gone(patcher)?;
        let gone = std::mem::take(&mut delta.gone);
        delta.dirs.retain(|dir| !gone.contains(&dir.0));
        if delta.lost.is_some() {
            return Ok(());
        }
        self.array.committer().sync()?;

        let orphans = self.array.committer().lock().log().orphans().clone();
        self.array.reap_all(&without(&orphans, &delta.returning()))
    }
}
