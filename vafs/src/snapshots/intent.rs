//! Carries a rollback or a receive through, from the intent that the catalog has recorded.
//!
//! The intent names a snapshot of the tree before. Until it is cleared, programs are shown that snapshot and
//! their changes wait. After a crash the whole patch is simply applied again.

use super::Snapshots;
use super::delta::Delta;
use super::gate::Setback;
use super::patch::{Pass, Patcher};
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Intent, Maker};
use crate::members::space::Need;

use crate::namespace::NameCheck;
use crate::types::Id;
use std::collections::BTreeSet;

/// For an error before the intent is recorded.
pub fn unchanged(error: Error) -> Error {
    Error::Refused(format!("{error}; nothing was changed"))
}

impl Snapshots {
    /// Runs a rollback or a receive, once what an earlier one has left is done.
    pub(super) fn with_patch_turn<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.array.members.writable()?;
        if std::mem::replace(&mut self.locks.standby.lock().is_busy, true) {
            refuse!("another rollback or receive is under way; try again when it has ended");
        }
        let result = self.in_turn(work);
        self.locks.standby.lock().is_busy = false;
        result
    }

    /// The same for work that is soon done, and so waits for more of its kind.
    pub(super) fn between_patches<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.array.members.writable()?;
        if self.locks.standby.lock().is_busy {
            refuse!("a rollback or receive is under way; try again when it has ended");
        }
        self.in_turn(work)
    }

    fn in_turn<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _turn = self.locks.patching.lock();
        self.carry_out(None, true).and_then(|_| work())
    }

    /// Does what the catalog's intent says, if it has one, and returns the objects that damage has kept
    /// from being right. `delta` is that of a rollback, if known. The caller has the turn.
    pub(super) fn carry_out(&self, delta: Option<Delta>, patient: bool) -> Result<BTreeSet<Id>> {
        if self.array.catalog().intent.is_none() {
            return Ok(BTreeSet::new());
        }
        self.locks.standby.lock().patch = None;
        let volume = self.array.catalog().patched;
        let behind = self.array.members.superblock().slots(|member| member.needs_catch_up());
        let mut patcher = Patcher::new(&self.array, volume);
        let patched = self.within(volume).patch(delta, &mut patcher);
        let Patcher { stale, failed, partial, revived, .. } = patcher;
        self.tell_kernel(stale, patient);
        let result = patched.and_then(|()| self.sweep());
        // Catch-up may have passed them while they had no name, and left their old pictures as they were.
        if result.is_ok() && !behind.is_empty() {
            _ = self.array.check_names(
                &revived,
                NameCheck { slots: behind, is_dry_run: false, is_scrub: false },
            );
        }
        let setback = Setback::of("a rollback or receive has stopped", &result);
        if let Some(setback) = &setback {
            self.raise(setback);
        }
        self.locks.standby.lock().patch = setback;
        match result {
            Err(error) if self.array.is_patching() => refuse!(
                "{error}; a rollback or receive has begun, and goes on by itself when it can, at the \
                 latest in the next mount. Until then files cannot be changed"
            ),
            result => result.map(|()| &failed | &partial),
        }
    }

    /// Finishes a patch before programs can open the files that it is about to change. If that fails,
    /// `status` says why.
    pub(crate) fn finish_patch(&self) {
        if self.array.is_patching() {
            _ = self.with_patch_turn(|| Ok(()));
        }
    }

    /// Fails, saying that the rest is `done`, if a patch has left objects out.
    pub(super) fn check_patched(&self, done: &str, failed: &BTreeSet<Id>) -> Result<()> {
        let Some(&first) = failed.first() else { return Ok(()) };
        let others = match failed.len() - 1 {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        refuse!(
            "{done}, but damage has kept {:?}{others} from being right; see `vafs scrub`",
            self.array.path_of(first)
        )
    }

    fn patch(&self, delta: Option<Delta>, patcher: &mut Patcher<'_>) -> Result<()> {
        let array = &*self.array;
        // The snapshot of the tree before must hold nothing of the patch.
        array.commit()?;
        let label = match array.catalog().intent.clone() {
            None | Some(Intent::Sweep) => return Ok(()),
            Some(Intent::Rollback { from, to, .. }) => {
                self.apply_delta(&delta.map_or_else(|| self.delta(Some(from), to), Ok)?, patcher)?;
                None
            }
            Some(Intent::Receive { before, spool, label }) => {
                let applied = Pass::ALL.into_iter().try_for_each(|pass| {
                    patcher.pass = pass;
                    self.replay_spool(spool, patcher)
                });
                if matches!(applied, Err(Error::Lost(id) | Error::Unreadable(id)) if id == spool) {
                    array.unless_damaged(applied)?;
                    self.turn_back(before)?;
                    return self.patch(None, patcher);
                }
                Some(applied.map(|()| label)?)
            }
        };
        patcher.mark_failed()?;
        array.commit()?;
        // Nor may the snapshot of a receive hold the changes that have waited.
        let _gate = self.locks.gate.write();
        let _removal = self.locks.removal.lock();
        let ended = array.edit_catalog(Need::Removal, |catalog, commit| {
            for snapshot in catalog.snapshots.iter_mut().filter(|it| it.maker == Maker::Receive) {
                snapshot.is_deleted = true;
            }
            if let Some(label) = &label {
                self.add(catalog, commit, label.clone(), Maker::Admin);
            }
            catalog.intent = Some(Intent::Sweep);
            Ok(())
        });
        patcher.stale.objects.extend(self.stale_names(&[]).objects);
        self.expire_attributes(&patcher.stale);
        ended
    }

    fn apply_delta(&self, delta: &Delta, patcher: &mut Patcher<'_>) -> Result<()> {
        patcher.failed.extend(delta.lost);
        for pass in Pass::ALL {
            patcher.pass = pass;
            if pass == Pass::Objects {
                delta.put_objects(&self.array, true, patcher)?;
                delta.unreadable.iter().try_for_each(|(&id, &links)| patcher.relink(id, links))?;
            } else {
                delta.put_names(&self.array, patcher)?;
            }
        }
        let catalog = self.array.catalog();
        let steps =
            catalog.nested_in(self.volume).flat_map(|(root, entry)| self.steps_to(root, entry));
        let keepers: BTreeSet<Id> =
            steps.filter(|[_, id]| delta.gone.contains(&id.0)).flatten().collect();
        keepers.into_iter().try_for_each(|dir| patcher.recount_links(dir))
    }

    /// Turns a receive whose spool is lost into a rollback of what it has done.
    fn turn_back(&self, before: u64) -> Result<()> {
        self.array.edit_catalog(Need::Removal, |catalog, from| {
            let label = self.new_label(catalog, None, "")?;
            self.add(catalog, from, label, Maker::Receive);
            catalog.intent = Some(Intent::Rollback { before, from, to: before });
            Ok(())
        })
    }

    /// Ends what a patch has taken the last name from, and what a receive has made in vain.
    fn sweep(&self) -> Result<()> {
        let array = &self.array;
        array.sync()?;
        let orphans = array.lock_commits().orphans();
        array.reap_all(&orphans)?;
        array.edit_catalog(Need::Relief, |catalog, _| {
            catalog.intent = None;
            Ok(())
        })
    }
}
