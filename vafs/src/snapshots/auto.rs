//! What is done about snapshots without being asked: taking and thinning them by the schedule, and
//! finishing what a crash or a failure has left.

use super::Snapshots;
use super::gate::Setback;
use crate::error::Result;
use crate::format::catalog::{Catalog, Maker, Snap};

use crate::members::space::Need;
use crate::namespace::shown;
use crate::schedule::Schedule;
use crate::stripe::PRESENT;
use std::time::Duration;

const RETRY_PAUSE: Duration = Duration::from_secs(10);
const PREFIX: &str = "auto-";

fn automatic(catalog: &Catalog) -> impl Iterator<Item = &Snap> {
    shown(catalog).filter(|it| it.maker == Maker::Schedule)
}

fn times(catalog: &Catalog) -> Vec<i64> {
    automatic(catalog).map(|it| it.label.time.seconds).collect()
}

impl Snapshots {
    /// The rule by which snapshots are taken.
    pub fn schedule(&self) -> Schedule {
        self.array.catalog().schedule
    }

    /// Has snapshots taken by a rule from now on, whenever the array is open for writing. Those that
    /// the rule does not keep are deleted, but only if a rule took them.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        if schedule != self.schedule() {
            self.array.edit_catalog(Need::Names, |catalog, _| {
                catalog.schedule = schedule;
                Ok(())
            })?;
        }
        self.locks.standby.lock().schedule = None;
        self.follow_schedule(true).map(drop)
    }

    /// Returns whether it took or deleted any.
    fn follow_schedule(&self, patient: bool) -> Result<bool> {
        let is_due =
            |it: &Catalog| it.schedule.is_due(&times(it), self.array.members.now().seconds);
        let takes = self.array.present() == PRESENT && is_due(&self.array.catalog());
        let taken = if takes { self.take_if(is_due) } else { Ok(()) };
        let gone = self.mark_deleted(|catalog| {
            let all = automatic(catalog).zip(catalog.schedule.keeps(&times(catalog)));
            let due =
                all.filter(|(it, stays)| !stays && !it.is_held && !self.is_in_use(catalog, it));
            Ok(due.map(|it| it.0.serial).collect())
        });
        let names = gone.as_deref().unwrap_or_default();
        let has_changed = takes || !names.is_empty();
        if has_changed {
            self.tell_kernel(self.stale_names(names), patient);
        }
        taken.and(gone).map(|_| has_changed)
    }

    /// Two threads may find the same snapshot due.
    fn take_if(&self, is_due: impl Fn(&Catalog) -> bool) -> Result<()> {
        self.flush_kernel();
        let _gate = self.locks.gate.read();
        self.array.edit_catalog(Need::Names, |catalog, commit| {
            // It waits for no patch, since this thread may be the one to finish that.
            if is_due(catalog) && self.array.present() == PRESENT {
                let label = self.new_label(catalog, None, PREFIX)?;
                self.add(catalog, commit, label, Maker::Schedule);
            }
            Ok(())
        })
    }

    /// Does what is due. It touches no member unless something is.
    pub(crate) fn tend(&self) {
        let array = &self.array;
        if array.members.read_only().is_some() {
            return;
        }
        let may_try =
            |it: &Option<Setback>| it.as_ref().is_none_or(|it| it.since.elapsed() >= RETRY_PAUSE);
        let standby = self.locks.standby.lock();
        let [patches, reclaims, schedules] =
            [&standby.patch, &standby.reclaim, &standby.schedule].map(may_try);
        drop(standby);
        if patches && array.catalog().intent.is_some() {
            _ = self.locks.patching.try_lock().map(|_turn| self.carry_out(None, false));
        }
        let mut has_changed = false;
        if schedules && self.schedule() != Schedule::default() {
            let result = self.follow_schedule(false);
            let setback = Setback::of("a scheduled snapshot has failed", &result);
            if let Some(setback) = &setback {
                self.raise(setback);
            }
            self.locks.standby.lock().schedule = setback;
            has_changed = result.unwrap_or(false);
        }
        let has_deleted = array.catalog().snapshots.iter().any(|it| it.is_deleted);
        if reclaims && has_deleted && self.locks.reclaiming.try_lock().is_some() {
            _ = self.reclaim();
        }
        // The disks are awake now, and `vafs snapshot list` then need not wait for them.
        if has_changed {
            _ = self.measure();
        }
    }

    /// Finishes now what a crash or a failure has left.
    #[doc(hidden)]
    pub fn finish(&self) -> Result<()> {
        if self.array.members.read_only().is_some() {
            return Ok(());
        }
        self.with_patch_turn(|| Ok(()))?;
        let has_deleted = self.array.catalog().snapshots.iter().any(|it| it.is_deleted);
        if has_deleted { self.reclaim() } else { Ok(()) }
    }
}
