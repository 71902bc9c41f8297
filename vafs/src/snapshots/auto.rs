//! Background work on snapshots: taking and deleting them on schedule, and finishing work that a crash or an error has
//! interrupted.

use super::Snapshots;
use super::gate::Setback;
use crate::catalog::{shown, snapshots_dir};
use crate::error::Result;
use crate::format::catalog::{Catalog, Maker, Snap};
use crate::schedule::Schedule;
use crate::space::Need;
use crate::types::{ObjectId, Time};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const RETRY_PAUSE: Duration = Duration::from_secs(10);
const PREFIX: &str = "auto-";

/// Maps each volume that has a schedule to that schedule and the snapshots that it has taken.
fn scheduled(catalog: &Catalog) -> BTreeMap<ObjectId, (Schedule, Vec<&Snap>)> {
    let schedules =
        catalog.all_volumes().filter_map(|volume| Some((volume, catalog.dir_of(volume)?.schedule)));
    let mut all: BTreeMap<_, _> = schedules
        .filter(|it| it.1 != Schedule::default())
        .map(|(volume, schedule)| (volume, (schedule, Vec::new())))
        .collect();
    for snapshot in shown(catalog).filter(|it| it.maker == Maker::Schedule) {
        all.entry(snapshot.volume).and_modify(|it| it.1.push(snapshot));
    }
    all
}

fn times(snapshots: &[&Snap]) -> Vec<i64> {
    snapshots.iter().map(|it| it.label.time.seconds).collect()
}

impl Snapshots {
    /// This volume's snapshot schedule.
    pub fn schedule(&self) -> Schedule {
        self.array.catalog().dir_of(self.volume).map(|dir| dir.schedule).unwrap_or_default()
    }

    /// Sets this volume's snapshot schedule, which is followed whenever the array is open for writing. Scheduled
    /// snapshots that the new schedule does not keep are deleted. Snapshots taken by hand are left alone.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        self.set_schedule_in(&[self.volume].into(), schedule)
    }

    pub(super) fn set_schedule_in(
        &self,
        volumes: &BTreeSet<ObjectId>,
        schedule: Schedule,
    ) -> Result<()> {
        if volumes.iter().any(|&volume| self.within(volume).schedule() != schedule) {
            self.array.catalog_store().edit_catalog(Need::Names, |catalog, _| {
                self.check_volume(catalog)?;
                for &volume in volumes {
                    catalog.dir_mut(volume).into_iter().for_each(|dir| dir.schedule = schedule);
                }
                Ok(())
            })?;
        }
        self.locks.standby.lock().schedule = None;
        self.follow_schedules(true).map(drop)
    }

    /// The volumes that are due a scheduled snapshot. A volume that is frozen or being patched is skipped rather than
    /// waited for, because the calling thread may be the one that has to finish the patch.
    fn due_volumes(&self, catalog: &Catalog) -> Vec<ObjectId> {
        let now = Time::of_clock().seconds;
        let due = scheduled(catalog)
            .into_iter()
            .filter(|(_, (schedule, taken))| schedule.is_due(&times(taken), now));
        due.map(|it| it.0).filter(|&volume| Some(volume) != self.held_volume()).collect()
    }

    /// Takes the scheduled snapshots that are due, and marks the expired ones deleted. Returns whether it did either.
    /// `patient` is as for `KernelCache::forget`.
    fn follow_schedules(&self, patient: bool) -> Result<bool> {
        let due = self.due_volumes(&self.array.catalog());
        let taken = if due.is_empty() { Ok(()) } else { self.take_due() };
        let gone = self.mark_deleted(|catalog| {
            let now = Time::of_clock().seconds;
            let all = scheduled(catalog).into_values();
            let due = all.flat_map(|(schedule, taken)| {
                let stays = schedule.keeps(&times(&taken), now);
                self.expired(catalog, taken, stays)
            });
            Ok(due.collect())
        });
        let names = gone.as_deref().unwrap_or_default();
        let has_changed = !due.is_empty() || !names.is_empty();
        if has_changed {
            let mut stale = self.stale_names(names);
            stale.objects.extend(due.into_iter().map(snapshots_dir));
            self.tell_kernel(stale, patient);
        }
        taken.and(gone).map(|_| has_changed)
    }

    /// The serials of the snapshots in `taken` that the schedule no longer keeps (`stays` is false at their index), and
    /// that are neither held nor in use.
    fn expired(&self, catalog: &Catalog, taken: Vec<&Snap>, stays: Vec<bool>) -> Vec<u64> {
        let all = taken.into_iter().zip(stays);
        let due = all.filter(|(it, stays)| !stays && !it.is_held && !self.is_in_use(catalog, it));
        due.map(|it| it.0.serial).collect()
    }

    /// The volumes that are due a snapshot, and in which taking it would make an old one expire.
    fn rotating_volumes(&self, catalog: &Catalog) -> Vec<ObjectId> {
        let (now, all) = (Time::of_clock().seconds, scheduled(catalog));
        let rotates = |volume: &ObjectId| {
            let (schedule, taken) = &all[volume];
            let stays = schedule.keeps(&[times(taken), vec![now]].concat(), now);
            !self.expired(catalog, taken.clone(), stays).is_empty()
        };
        self.due_volumes(catalog).into_iter().filter(rotates).collect()
    }

    /// Takes the scheduled snapshots that are due. Even a full array takes those that make an old snapshot expire,
    /// because otherwise nothing would expire and the array would never get its space back.
    fn take_due(&self) -> Result<()> {
        self.flush_kernel();
        let _gate = self.locks.gate.read();
        let error = match self.take_in_volumes(Need::Names, Self::due_volumes) {
            Err(error) if error.is(Errno::NOSPC) => error,
            result => return result,
        };
        let catalog = self.array.catalog();
        let is_reclaimed = !catalog.snapshots.iter().any(|it| it.is_deleted);
        if is_reclaimed && !self.rotating_volumes(&catalog).is_empty() {
            self.take_in_volumes(Need::Relief, Self::rotating_volumes)?;
        }
        if self.due_volumes(&self.array.catalog()).is_empty() { Ok(()) } else { Err(error) }
    }

    /// Takes a scheduled snapshot in each volume that `choose` returns. `choose` runs inside the catalog edit, so that
    /// two threads cannot both take the same snapshot. If one volume can have no more snapshots, the others still get
    /// theirs, and the error is returned afterwards.
    fn take_in_volumes(
        &self,
        need: Need,
        choose: fn(&Self, &Catalog) -> Vec<ObjectId>,
    ) -> Result<()> {
        self.array.catalog_store().edit_catalog(need, |catalog, commit| {
            let mut refusal = Ok(());
            for it in choose(self, catalog).into_iter().map(|volume| self.within(volume)) {
                match it.new_label(catalog, None, PREFIX) {
                    Ok(label) => _ = it.add(catalog, commit, label, Maker::Schedule),
                    Err(error) => refusal = Err(error),
                }
            }
            match refusal {
                Err(error) if catalog.snapshots.last().is_none_or(|it| it.commit != commit) => {
                    Err(error)
                }
                refusal => Ok(refusal),
            }
        })?
    }

    /// Does the background work that is due: finishing a patch, following the schedules, and freeing the space of
    /// deleted snapshots. If nothing is due, it does no I/O on any member.
    pub(crate) fn tend(&self) {
        let array = &self.array;
        if array.members().read_only().is_some() {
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
        if schedules {
            let result = self.follow_schedules(false);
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
        // Measure the snapshots while the disks are awake, so that `vafs snapshot list` need not wake them.
        if has_changed {
            _ = self.measure();
        }
    }

    /// Finishes an interrupted patch and frees the space of deleted snapshots now, without waiting for `tend`.
    #[doc(hidden)]
    pub fn finish(&self) -> Result<()> {
        if self.array.members().read_only().is_some() {
            return Ok(());
        }
        self.with_patch_turn(|| Ok(()))?;
        let has_deleted = self.array.catalog().snapshots.iter().any(|it| it.is_deleted);
        if has_deleted { self.reclaim() } else { Ok(()) }
    }
}
