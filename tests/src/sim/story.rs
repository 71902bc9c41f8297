//! The life of one array, drawn from a seed: work, with mishaps and their cures in between.
//!
//! The story keeps its own count of the members that cannot be relied on, and never lets it pass
//! the parity. So the library has no excuse: every call must succeed, and every byte be right.

use super::array::{Array, Members};
use super::op::Op;
use super::seeds::trace;
use super::trial::{Step, Trial};
use super::workload::{Workload, weighted};
use fastrand::Rng;
use member_fs::sim::Limits;
use std::collections::BTreeSet;
use std::time::Duration;
use vafs::{Id, JobKind};

/// Data and parity members, each pair with how often it is drawn.
const GEOMETRIES: [(u32, (usize, u8)); 9] = [
    (6, (2, 1)),
    (4, (3, 1)),
    (3, (1, 1)),
    (3, (4, 2)),
    (3, (3, 2)),
    (2, (2, 2)),
    (1, (1, 2)),
    (1, (2, 0)),
    (1, (5, 3)),
];

/// One thing that can happen to an open array. One that cannot happen just now does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Act {
    /// An operation that changes something.
    Change,
    /// A call that only looks.
    Ask,
    /// The kernel drops an object from its cache.
    Forget,
    /// `fsync`.
    Commit,
    /// A commit and a checkpoint.
    Sync,
    /// A few steps of the job, if there is one.
    Tend,
    /// Nothing, for up to a few seconds, in which the array's threads go on.
    Wait,
    /// The job is called off, if it can be.
    Cancel,
    /// The array is closed and opened.
    Remount,
    /// A member fails, in one of many ways.
    Lose,
    /// The members that are away come back.
    Return,
    /// A member that is away is given up for a new disk.
    Replace,
    /// Bytes flip on one member.
    Rot,
    /// A scrub begins.
    Scrub,
    /// A member is added or removed, or the parity changed.
    Reshape,
    /// As many members are lost as `status` says may be.
    Dare,
    /// A snapshot is taken, deleted or gone back to, if this story has snapshots.
    Snapshot,
    /// A volume is made or deleted, if this story has volumes.
    Volume,
    /// A directory gets another policy, if this story has policies.
    Policy,
    /// A file is appended to until the array is full.
    Fill,
    /// One of two long files grows by a few segments, or is cut back if it is too long.
    Stream,
    /// A file gets a snapshot, and then a few bytes here and there. Going back takes far more room than those.
    Scatter,
    /// Many small files are made, or those that there are rewritten.
    Flood,
    /// Everything is put right, and all jobs run to their end.
    Mend,
}

/// A trial that is driven by chance.
pub struct Story {
    /// The array and its model.
    pub trial: Trial,
    /// Where chance comes from.
    pub rng: Rng,
    /// Whether `Act::Snapshot` does anything.
    pub has_snapshots: bool,
    /// Whether the array has keyed checksums, and its devices twins.
    pub is_upgraded: bool,
    /// The same for `Act::Volume` and `Act::Policy`.
    pub(super) has_volumes: bool,
    pub(super) has_policies: bool,
    /// The members are small, and only the array fills them.
    pub(super) is_cramped: bool,
    /// The least parity that any file may have.
    pub(super) tolerance: usize,
    /// The indexes of the disks that have been away or damaged since the array was last mended.
    pub(super) unreliable: BTreeSet<usize>,
    /// Some of them were damaged behind the array's back, which only a scrub is sure to find.
    pub(super) needs_scrub: bool,
    /// Some of them lost power, and so may have names without the records that prove them.
    pub(super) may_lack_records: bool,
    /// A change of shape has begun since the array was last mended.
    pub(super) is_reshaping: bool,
    /// A member as it was earlier, by its path.
    pub(super) backup: Option<(std::path::PathBuf, member_fs::sim::Backup)>,
}

impl Story {
    /// A new array of some shape.
    pub fn new(seed: u64) -> Self {
        Self::on(Members::of_seed(seed), seed)
    }

    /// The same on one kind of member.
    pub fn on(members: Members, seed: u64) -> Self {
        Self::made_by(
            if seed % 7 != 6 { Array::miniature_of } else { Array::unupgraded },
            members,
            seed,
        )
    }

    pub(super) fn made_by(
        make: fn(Members, u64, usize, u8) -> Array,
        members: Members,
        seed: u64,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (data, parity) = weighted(&mut rng, &GEOMETRIES);

        let mut array = make(members, seed, data, parity);
        array.options.cache_bytes =
            weighted(&mut rng, &[(1, 1 << 20), (1, 4 << 20), (2, 64 << 20)]);
        trace(format_args!("{data}+{parity} with a cache of {}", array.options.cache_bytes));
        array.draw_timing(&mut rng);
        let (unreliable, needs_scrub, may_lack_records, is_reshaping, backup) = Default::default();
        let (trial, tolerance) = (Trial::new(array), parity.into());
        Self {
            is_upgraded: !trial.fs().status().upgradable,
            trial,
            is_cramped: false,
            has_snapshots: rng.u8(..3) > 0,
            has_volumes: rng.bool(),
            has_policies: rng.u8(..3) == 0,
            rng,
            tolerance,
            unreliable,
            needs_scrub,
            may_lack_records,
            is_reshaping,
            backup,
        }
    }

    /// From now on the members' filesystems refuse some of the names that the story uses.
    pub fn limit_members(&mut self) {
        self.trial.has_limits = true;
        let limits = Limits {
            name_bytes: weighted(&mut self.rng, &[(1, 255), (1, 143), (1, 20)]),
            only_utf8: self.rng.bool(),
            links: weighted(&mut self.rng, &[(1, u64::MAX), (1, 2), (1, 3)]),
            names_a_directory: weighted(&mut self.rng, &[(1, usize::MAX), (1, 2), (1, 5)]),
            ..Limits::default()
        };
        trace(format_args!("{limits:?}"));
        let are_alike = self.rng.bool();
        for disk in &self.trial.array.disks {
            if are_alike || self.rng.bool() {
                disk.set_limits(limits);
            }
        }
    }

    /// Plays one of `acts`, each as often as its weight says.
    pub fn play_any(&mut self, acts: &[(u32, Act)]) -> Step {
        let act = weighted(&mut self.rng, acts);
        self.play(act)
    }

    /// Plays one act.
    pub fn play(&mut self, act: Act) -> Step {
        let mut workload = Workload { rng: &mut self.rng, model: &self.trial.model };
        match act {
            Act::Change => {
                let op = workload.op();
                self.trial.perform(op).map(drop)
            }
            Act::Snapshot if !self.has_snapshots => Ok(()),
            Act::Snapshot => {
                // Not even an undo can end while another program takes all the room.
                let op = workload.snapshot_op(self.is_cramped || !self.trial.may_be_full);
                if matches!(op, Op::Rollback(_)) && self.trial.model.objects.len().is_multiple_of(3)
                {
                    self.trial.cancels_after =
                        Some(Duration::from_millis((1 << self.rng.u8(..12)) - 1));
                }
                self.trial.perform(op).map(drop)
            }
            Act::Ask => self.trial.ask(&mut self.rng),
            Act::Forget => {
                let id: Id = workload.pick(|_| true);
                self.trial.forget(id);
                Ok(())
            }
            Act::Commit => self.trial.commit(),
            Act::Sync => self.trial.sync(),
            Act::Tend => {
                let steps = (0..self.rng.u8(1..6)).take_while(|_| self.trial.fs().tend()).count();
                trace(format_args!("tend {steps}: {:?}", self.job()));
                Ok(())
            }
            Act::Wait => {
                threads::sleep(Duration::from_millis(1 << self.rng.u8(..13)));
                Ok(())
            }
            Act::Cancel => self.cancel(),
            Act::Remount => {
                self.trial.close()?;
                // Checking an array fills its cache, and faults hide behind a full cache.
                let stays_cold = self.unreliable.is_empty() && self.rng.bool();
                if stays_cold { self.trial.open_unread() } else { self.open() }
            }
            Act::Lose => self.lose(),
            Act::Return => self.bring_back(),
            Act::Replace => self.replace(),
            Act::Rot => self.rot(),
            Act::Scrub if self.job().is_some() => Ok(()),
            Act::Scrub => self.trial.expect(self.trial.fs().scrub(self.rng.bool(), &[])),
            Act::Reshape => self.reshape(),
            Act::Dare => self.dare(),
            Act::Volume => self.change_volumes(),
            Act::Policy => self.change_policy(),
            Act::Fill => self.fill(),
            Act::Stream => self.stream(),
            Act::Flood => self.flood(),
            Act::Scatter => self.scatter(),
            Act::Mend => self.mend(),
        }
    }

    fn stream(&mut self) -> Step {
        let name = weighted(&mut self.rng, &[(5, "stream"), (1, "second stream")]);
        let Some(id) = self.plain_file(name.into())? else { return Ok(()) };
        for _ in 0..self.rng.u8(2..12) {
            let end = self.trial.model[id].data.len_bytes();
            if end > 3 << 20 {
                return self.trial.set_len(id, self.rng.u64(..1 << 20));
            }
            let len_bytes = weighted(&mut self.rng, &[(6, 64 << 10), (1, 50_000)]);
            self.trial.write(id, end, len_bytes)?;
        }
        Ok(())
    }

    /// Ends the process, and with it the power if `loses_power`.
    pub fn crash(&mut self, loses_power: bool) {
        self.may_lack_records |= loses_power;
        self.trial.crash(loses_power);
        let disks = self.trial.array.disks.iter().enumerate();
        for (_, disk) in disks.filter(|it| !(self.needs_scrub && self.unreliable.contains(&it.0))) {
            assert_eq!(
                disk.faults().unwrap_or(0),
                0,
                "the store on {:?} has blocks that are lost or used twice",
                disk.path()
            );
        }
    }

    /// The job that is under way.
    pub fn job(&self) -> Option<JobKind> {
        self.trial.fs().status().job.map(|job| job.kind)
    }

    /// Opens the array for writing. Half of the members or fewer may take `force` for that.
    pub fn open(&mut self) -> Step {
        self.trial.open()?;
        let status = self.trial.fs().status();
        if let Some(why) = status.read_only.filter(|_| !self.trial.array.machine.has_stopped()) {
            assert!(self.unreliable.len() * 2 + 1 >= status.members.len(), "read-only: {why}");
            self.trial.crash(false);
            self.trial.array.options.force = true;
            let opened = self.trial.open();
            self.trial.array.options.force = false;
            return opened;
        }
        Ok(())
    }

    /// Opens the array for writing if its disks allow that, and reads nothing.
    pub fn try_to_open(&mut self) -> vafs::Result<()> {
        self.trial.try_to_open()?;
        if self.trial.fs().status().read_only.is_some_and(|why| why.contains("may have gone on")) {
            self.trial.crash(false);
            self.trial.array.options.force = true;
            let opened = self.trial.try_to_open();
            self.trial.array.options.force = false;
            return opened;
        }
        Ok(())
    }

    /// The same for disks that must allow it.
    pub fn open_cold(&mut self) -> Step {
        let opened = self.try_to_open();
        self.trial.expect(opened)
    }

    /// Closes a mended array, and verifies it without some choice of as many members as it outlives.
    pub fn verify_degraded(&mut self) -> Step {
        self.trial.close()?;
        let absent = self.rng.choose_multiple(0..self.trial.array.disks.len(), self.tolerance);
        self.trial.verify_without(&absent);
        Ok(())
    }
}
