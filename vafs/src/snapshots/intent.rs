//! Runs a *patch*: the change to the present tree that a rollback, a restore or a receive makes.
//!
//! Before a patch begins, the catalog records its *intent*, which names a snapshot of the tree as it was. Until the
//! patch ends, programs are shown that snapshot and their changes wait. After a crash, the whole patch is simply
//! applied again. A patch that cannot be finished becomes a revert to that snapshot.

use super::Snapshots;
use super::delta::Delta;
use super::gate::Setback;
use super::patch::{Pass, Patcher};
use super::revert::Cause;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Catalog, Intent, Maker};
use crate::members::EventKind;
use crate::plain_tree::NameCheck;
use crate::space::Need;
use crate::types::{Id, ObjectId};
use std::collections::BTreeSet;

/// Adds "nothing was changed" to an error. Use it only before the intent has been recorded.
pub fn unchanged(error: Error) -> Error {
    Error::Refused(format!("{error}; nothing was changed"))
}

/// How a patch has ended.
#[derive(Default)]
pub struct Ending {
    /// The objects that could not be patched correctly because of damage.
    failed: BTreeSet<ObjectId>,
    /// Why the patch was undone, or `None` if it was completed.
    pub(super) undone: Option<Cause>,
}

impl Snapshots {
    /// Runs a rollback, a restore or a receive under the `patching` lock, after finishing any interrupted patch. It
    /// refuses if another caller is running one.
    pub(super) fn with_patch_turn<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.array.members().writable()?;
        if std::mem::replace(&mut self.locks.standby.lock().is_busy, true) {
            refuse!("another rollback or receive is under way; try again when it has ended");
        }
        let result = self.in_turn(work);
        self.locks.standby.lock().is_busy = false;
        result
    }

    /// Like `with_patch_turn`, but for quick work such as creating a volume. Two such calls wait for each other instead
    /// of refusing.
    pub(super) fn between_patches<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.array.members().writable()?;
        if self.locks.standby.lock().is_busy {
            refuse!("a rollback or receive is under way; try again when it has ended");
        }
        self.in_turn(work)
    }

    fn in_turn<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _turn = self.locks.patching.lock();
        self.carry_out(None, true).and_then(|_| work())
    }

    /// Carries out the catalog's intent, if there is one. For a rollback, pass `delta` if it is already computed. The
    /// caller must hold the `patching` lock.
    pub(super) fn carry_out(&self, delta: Option<Delta>, patient: bool) -> Result<Ending> {
        self.carry_out_by(patient, |it, patcher| it.patch(delta, patcher))
    }

    /// Like `carry_out`, but the closure `patch` makes the changes. It must end the patch, so that only `sweep` is left
    /// to do. If it has undone the patch, it returns the cause.
    pub(super) fn carry_out_by(
        &self,
        patient: bool,
        patch: impl FnOnce(&Self, &mut Patcher<'_>) -> Result<Option<Cause>>,
    ) -> Result<Ending> {
        if self.array.catalog().intent.is_none() {
            return Ok(Ending::default());
        }
        self.locks.standby.lock().patch = None;
        let volume = self.within(self.array.catalog().patched);
        let behind = self.array.members().superblock().slots(|member| member.needs_catch_up());
        let mut patcher = Patcher::new(&volume);
        let patched = patch(&volume, &mut patcher);
        patcher.release_jobs();
        let Patcher { stale, failed, partial, revived, .. } = patcher;
        self.tell_kernel(stale, patient);
        let result = patched.and_then(|undone| self.sweep().map(|()| undone));
        // A rebuild may have visited the revived directories while they had no name, and so left their copies in the
        // plain tree out of date.
        if result.is_ok() && !behind.is_empty() {
            let check = NameCheck { slots: behind, is_dry_run: false, is_scrub: false };
            _ = self.array.name_checker(check).check_names(&revived);
        }
        let setback = Setback::of("a rollback or receive has stopped", &result);
        if let Some(setback) = &setback {
            self.raise(setback);
        }
        self.locks.standby.lock().patch = setback;
        match result {
            Err(error) if self.array.catalog_store().is_patching() => refuse!(
                "{error}; a rollback or receive has begun, and is finished or undone by itself when that \
                 can be done, at the latest in the next mount. Until then files cannot be changed"
            ),
            result => result.map(|undone| Ending { failed: &failed | &partial, undone }),
        }
    }

    /// Finishes an interrupted patch. Call this before programs can open the files that the patch will change. If it
    /// fails, `vafs status` says why.
    pub(crate) fn finish_patch(&self) {
        if self.array.catalog_store().is_patching() {
            _ = self.with_patch_turn(|| Ok(()));
        }
    }

    /// Turns a patch's ending into an error if the patch was undone, or if damage kept it from some objects. For the
    /// message, `what` names the operation (such as "rollback"), `done` says that the rest has succeeded, and `advice`
    /// says what to do if space ran out.
    pub(super) fn check_patched(
        &self,
        ending: &Ending,
        [what, done, advice]: [&str; 3],
    ) -> Result<()> {
        let damaged = ending.failed.first().map(|&first| {
            let others = match ending.failed.len() - 1 {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            format!(
                "damage has kept {:?}{others} from being right; see `vafs scrub`",
                self.array.paths().path_of(first)
            )
        });
        let Some(cause) = &ending.undone else {
            return damaged.map_or(Ok(()), |damaged| refuse!("{done}, but {damaged}"));
        };
        // Free the undone patch's space before the command returns. If this fails, it is retried soon.
        _ = self.reclaim();
        let advice = if *cause == Cause::Full { advice } else { "" };
        match damaged {
            Some(damaged) => {
                refuse!("the {what} was undone because {cause}{advice}, but {damaged}")
            }
            None => refuse!("the {what} was undone because {cause}{advice}; nothing was changed"),
        }
    }

    /// Applies the patch that the intent describes. If it runs out of space, is cancelled or finds its spool damaged,
    /// this reverts it and returns the cause. Other errors leave the intent in place for a retry.
    pub(super) fn patch(
        &self,
        delta: Option<Delta>,
        patcher: &mut Patcher<'_>,
    ) -> Result<Option<Cause>> {
        let (mut label, mut spool_id) = (None, None);
        let applied = match self.array.catalog().intent.clone() {
            None | Some(Intent::Sweep) => return self.array.committer().commit().map(|()| None),
            Some(Intent::Revert { to }) => return self.revert(to, patcher).map(|()| None),
            Some(Intent::Rollback { from, to, .. }) => self.attempt(patcher, |patcher| {
                self.apply_delta(&delta.map_or_else(|| self.delta(Some(from), to), Ok)?, patcher)
            }),
            Some(Intent::Receive { spool, label: own, .. }) => {
                (label, spool_id) = (Some(own), Some(spool));
                self.attempt(patcher, |patcher| {
                    Pass::ALL.into_iter().try_for_each(|pass| {
                        patcher.pass = pass;
                        self.replay_spool(spool, patcher)
                    })
                })
            }
        };
        let Err(error) = applied else {
            let add = |catalog: &mut Catalog, commit| {
                label
                    .iter()
                    .for_each(|label| _ = self.add(catalog, commit, label.clone(), Maker::Admin))
            };
            return self.end_patch(patcher, add).map(|()| None);
        };
        let cause = match error {
            Error::Lost(id) | Error::Unreadable(id) if Some(id) == spool_id.map(Id::from) => {
                self.array.objects().unless_damaged::<()>(Err(error))?;
                Cause::Other("its stream was damaged after it had been stored here".into())
            }
            error => self.cause_of(error)?,
        };
        self.turn_back()?;
        self.revert_intent(patcher)?;
        if cause != Cause::Cancelled {
            let message = format!("a rollback or receive was undone because {cause}");
            self.array.members().history().note(EventKind::Snapshot, None, message);
        }
        Ok(Some(cause))
    }

    /// Runs `work`, which makes the changes of a patch, and then commits them.
    pub(super) fn attempt<T>(
        &self,
        patcher: &mut Patcher<'_>,
        work: impl FnOnce(&mut Patcher<'_>) -> Result<T>,
    ) -> Result<T> {
        // Commit first, so that the snapshot of the earlier tree contains no part of the patch.
        self.array.committer().commit()?;
        let result = patcher.check_goes_on().and_then(|()| work(patcher));
        patcher.release_jobs();
        let value = result?;
        patcher.mark_failed()?;
        self.array.committer().commit().map(|()| value)
    }

    /// Ends a patch, so that programs see the present tree again. In one catalog change, it runs `edit` and then
    /// deletes the hidden snapshots that only the patch needed.
    pub(super) fn end_patch(
        &self,
        patcher: &mut Patcher<'_>,
        edit: impl Fn(&mut Catalog, u64),
    ) -> Result<()> {
        // Keep the waiting changes out, so that they do not get into the snapshot that ends a receive.
        let _gate = self.locks.gate.write();
        let _removal = self.locks.removal.lock();
        let is_hidden = |maker| maker == Maker::Patch;
        let catalog = self.array.catalog();
        let hidden = catalog.snapshots.iter().filter(|it| is_hidden(it.maker) && !it.is_deleted);
        let names: Vec<_> = hidden.map(|it| (it.volume, it.label.name.clone())).collect();
        let ended = self.array.catalog_store().edit_catalog(Need::Relief, |catalog, commit| {
            edit(catalog, commit);
            catalog.snapshots.iter_mut().for_each(|it| it.is_deleted |= is_hidden(it.maker));
            catalog.intent = Some(Intent::Sweep);
            Ok(())
        });
        let stale = self.stale_names(&names);
        patcher.stale.objects.extend(stale.objects);
        patcher.stale.names.extend(stale.names);
        self.expire_attributes(&patcher.stale);
        ended
    }

    fn apply_delta(&self, delta: &Delta, patcher: &mut Patcher<'_>) -> Result<()> {
        patcher.failed.extend(delta.lost);
        Pass::ALL.into_iter().try_for_each(|pass| self.apply_pass(delta, pass, patcher))?;
        self.keepers_of_volumes(delta).into_iter().try_for_each(|dir| patcher.recount_links(dir))
    }

    pub(super) fn apply_pass(
        &self,
        delta: &Delta,
        pass: Pass,
        patcher: &mut Patcher<'_>,
    ) -> Result<()> {
        patcher.pass = pass;
        if pass != Pass::Objects {
            return delta.put_names(&self.array, patcher);
        }
        delta.put_objects(&self.array, true, patcher)?;
        delta.unreadable.iter().try_for_each(|(&id, &links)| patcher.relink(id, links))
    }

    /// The directories that the delta would remove but that must stay, because they are or lead to a nested volume.
    /// Their parents are included.
    pub(super) fn keepers_of_volumes(&self, delta: &Delta) -> BTreeSet<ObjectId> {
        let catalog = self.array.catalog();
        let steps =
            catalog.nested_in(self.volume).flat_map(|(root, entry)| self.steps_to(root, entry));
        steps.filter(|[_, id]| delta.gone.contains(&id.0)).flatten().collect()
    }

    /// Destroys the orphans that a patch leaves, and clears the intent. Those orphans are the objects that lost their
    /// last name, and the objects that a receive created but did not link into the tree.
    fn sweep(&self) -> Result<()> {
        let array = &self.array;
        array.committer().sync()?;
        let orphans = array.committer().lock().log().orphans().clone();
        array.reap_all(&orphans)?;
        array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            catalog.intent = None;
            Ok(())
        })
    }
}
