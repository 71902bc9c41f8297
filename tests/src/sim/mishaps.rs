//! What goes wrong with the members of a [`Story`], and what its owner does about it.

use super::data::BLOCK_BYTES;
use super::seeds::trace;
use super::story::{Act, Story};
use super::trial::{Step, Stopped};
use super::workload::weighted;
use member_fs::sim::{Disk, Fault};
use std::path::Path;
use std::time::Duration;
use vafs::{MemberState, MemberStatus, State};

const MOST_MEMBERS: usize = 8;

#[derive(Clone, Copy, Debug)]
enum Loss {
    Unplugged,
    Yanked,
    Erring,
    Degraded,
    Emptied,
    OldBackup,
    Filled,
    Lying,
    FailingWriteback,
    Slow,
}

impl Story {
    /// Picks a disk that the array must be able to do without, and counts it as unreliable.
    pub(super) fn victim(&mut self) -> Option<Disk> {
        let disks = &self.trial.array.disks;
        let index = match self.unreliable.len() < self.tolerance {
            true => self.rng.usize(..disks.len()),
            false => self.rng.choice(self.unreliable.iter().copied())?,
        };
        self.unreliable.insert(index);
        Some(disks[index].clone())
    }

    pub(super) fn member(&self, disk: &Disk) -> Option<MemberStatus> {
        self.trial.fs().status().members.into_iter().find(|it| Path::new(&it.path) == disk.path())
    }

    /// Unplugs some disks of a closed array: at most as many as it outlives, and mostly that many.
    pub fn take_some_away(&mut self) {
        for _ in 0..self.rng.usize(..=self.tolerance * 3) {
            self.victim()
                .inspect(|disk| trace(format_args!("{:?} is away", disk.path())))
                .inspect(Disk::unplug);
        }
    }

    pub(super) fn lose(&mut self) -> Step {
        use Loss::*;
        let Some(disk) = self.victim() else { return Ok(()) };
        let losses = [
            (3, Unplugged),
            (4, Yanked),
            (2, Erring),
            (2, Degraded),
            (1, Emptied),
            (1, OldBackup),
            (3, Filled),
            (2, Lying),
            (4, FailingWriteback),
            (1, Slow),
        ];
        let loss = weighted(&mut self.rng, &losses);
        trace(format_args!("{:?}: {loss:?}", disk.path()));
        match loss {
            Unplugged => disk.unplug(),
            Yanked => {
                self.may_lack_records = true;
                disk.yank();
            }
            Erring => {
                let fault = weighted(
                    &mut self.rng,
                    &[(1, Fault::Error), (1, Fault::ReadError), (1, Fault::WriteError)],
                );
                disk.inject(fault, None, weighted(&mut self.rng, &[(1, 1), (1, 3), (2, u64::MAX)]));
            }
            FailingWriteback => disk.inject(Fault::FailedWriteback, None, self.rng.u64(1..4)),
            Slow => {
                disk.inject(Fault::Delay(Duration::from_millis(900)), None, self.rng.u64(1..60))
            }
            Filled => {
                self.trial.may_be_full = true;
                disk.leave_free(weighted(&mut self.rng, &[(2, 0), (1, 30_000), (1, 2800 << 10)]));
            }
            Lying => {
                self.needs_scrub = true;
                let misplaced = Fault::MisplacedWrite(self.rng.i64(-3..4) * BLOCK_BYTES as i64);
                let fault = if self.rng.bool() { Fault::LostWrite } else { misplaced };
                disk.inject(fault, None, self.rng.u64(1..12));
            }
            Degraded => {
                let Some(member) = self.member(&disk) else { return Ok(()) };
                let degraded = self.trial.fs().degrade(member.number, true);
                // One that was being removed may have left meanwhile.
                if degraded.is_ok() || !member.leaving || self.member(&disk).is_some() {
                    self.trial.expect(degraded)?;
                }
            }
            Emptied => {
                // What is rebuilt there is a new member, to which the backup would not belong.
                self.backup = None;
                disk.empty();
            }
            OldBackup => match self.backup.take_if(|(path, _)| *path == disk.path()) {
                Some((_, backup)) => disk.restore(&backup),
                None => self.backup = Some((disk.path(), disk.backup())),
            },
        }
        Ok(())
    }

    /// Plugs in every disk, ends its faults, and deletes what others keep on it.
    pub fn plug_all(&self) {
        trace(format_args!("all disks are back"));
        for disk in &self.trial.array.disks {
            disk.heal();
            disk.leave_free(u64::MAX);
            disk.plug();
        }
    }

    pub(super) fn bring_back(&mut self) -> Step {
        self.plug_all();
        self.trial.fs().tend();
        Ok(())
    }

    pub(super) fn replace(&mut self) -> Step {
        let Some(index) = self.rng.choice(self.unreliable.iter().copied()) else { return Ok(()) };
        let old = self.trial.array.disks[index].clone();
        let Some(member) = self.member(&old).filter(|_| !self.is_reshaping) else { return Ok(()) };
        let new = self.trial.array.spare();
        trace(format_args!("{:?} replaces {:?}", new.path(), old.path()));
        old.yank();
        self.trial.array.disks[index] = new.clone();
        self.trial.expect(self.trial.fs().replace(member.number, &new.path(), true))
    }

    pub(super) fn rot(&mut self) -> Step {
        let Some(disk) = self.victim() else { return Ok(()) };
        self.needs_scrub = true;
        if disk.is_device()
            && let Some(at) = self
                .rng
                .choice(disk.written_offsets())
                .filter(|&at| at < 1 << 27 && self.rng.bool())
        {
            let len = BLOCK_BYTES << self.rng.u8(..9);
            trace(format_args!("{len} bytes at {at} are overwritten on {:?}", disk.path()));
            disk.overwrite(at, &vec![0xa5; len as usize]);
            return Ok(());
        }
        let mut files = disk.walk();
        files
            .retain(|(path, stat)| path.starts_with(".vafs") && stat.kind == member_fs::Kind::File);
        // Without its mark as well as its superblocks, a member could not be told from a stranger.
        files.retain(|(path, _)| !path.to_string_lossy().starts_with(".vafs/mark"));
        for (path, stat) in self.rng.choose_multiple(files, 4) {
            trace(format_args!("{path:?} rots on {:?}", disk.path()));
            if self.rng.u8(..8) == 0 {
                disk.rot_record(&path);
            }
            let (pages, is_cached) = (disk.pages(&path), self.rng.bool());
            for (at, page) in self.rng.choose_multiple(&pages, 1 + stat.len_bytes as usize / 10_000)
            {
                let reach = if self.rng.bool() { page.len() } else { page.len().min(64) };
                let rot = if is_cached { Disk::rot_under_cache } else { Disk::rot };
                rot(&disk, &path, at + self.rng.u64(..reach as u64));
            }
        }
        Ok(())
    }

    pub(super) fn reshape(&mut self) -> Step {
        if self.is_reshaping || !self.unreliable.is_empty() || self.job().is_some() {
            return Ok(());
        }
        let status = self.trial.fs().status();
        let (count, parity) = (status.members.len(), status.parity);
        let new_parity = self.rng.u8(..count.min(4) as u8).max(u8::from(parity != 1));
        let result = match self.rng.u8(..3) {
            0 if count < MOST_MEMBERS => {
                let added: Vec<_> =
                    (0..self.rng.u8(1..3)).map(|_| self.trial.array.spare()).collect();
                let paths: Vec<_> = added.iter().map(Disk::path).collect();
                trace(format_args!("add {paths:?}"));
                self.trial.array.disks.extend(added);
                self.trial.fs().add(&paths)
            }
            1 if count > 2.max(usize::from(parity) + 1) => {
                let member = &status.members[self.rng.usize(..count)];
                trace(format_args!("remove {:?}", member.path));
                self.trial.fs().remove(member.number)
            }
            _ if new_parity != parity => {
                trace(format_args!("reshape to parity {new_parity}"));
                self.tolerance = self.tolerance.min(new_parity.into());
                self.trial.fs().reshape(new_parity)
            }
            _ => return Ok(()),
        };
        self.is_reshaping = true;
        self.unless_cramped(result)
    }

    pub(super) fn cancel(&mut self) -> Step {
        let cancelled = self.trial.fs().cancel();
        trace(format_args!("cancel -> {cancelled:?}"));
        match cancelled {
            // Going back to more parity takes room too.
            Err(_) if self.trial.may_be_full => Ok(()),
            result => self.trial.expect(result).map(drop),
        }
    }

    /// Does what `status` would tell an owner to, and checks that the array is then whole.
    pub(super) fn mend(&mut self) -> Step {
        self.plug_all();
        self.trial.expect(self.trial.fs().snapshots().finish())?;
        self.trial.sync()?;
        self.trial.fs().tend();
        // Only now may it come out that a member failed again while it was catching up. A job rests
        // after a failure, so it may also tell of a fault that is over.
        if let Ok(report) = self.trial.fs().wait() {
            assert!(report.lost.is_empty() || self.trial.array.machine.has_stopped(), "{report:?}");
        }
        self.repeat_lost_replacements()?;
        self.trial.expect(self.trial.fs().rebuild(true))?;
        self.trial.finish_jobs()?;
        if self.needs_scrub {
            self.trial.scrub(false)?;
            // A device whose store is past mending is failed, and is then rebuilt in place.
            if self.trial.array.disks.iter().any(Disk::is_device)
                && self.trial.expect(self.trial.fs().rebuild(true))?
            {
                self.trial.finish_jobs()?;
                self.trial.scrub(false)?;
            }
        }
        self.trial.sync()?;
        let status = self.trial.fs().status();
        if self.trial.array.machine.has_stopped() {
            return Err(Stopped);
        }
        let is_whole = status.members.iter().all(|it| it.state == MemberState::Ok && !it.leaving);
        assert!(is_whole && status.state == State::Healthy && !status.restriping, "{status:#?}");
        assert_eq!((status.can_lose, &status.damaged[..]), (status.parity, &[][..]));
        let is_member =
            |disk: &Disk| status.members.iter().any(|it| Path::new(&it.path) == disk.path());
        self.trial.array.disks.retain(is_member);
        self.trial.delete_reported_strays(self.may_lack_records)?;
        self.trial.verify_plain_trees();
        self.trial.verify_nothing_is_left_over();
        (self.tolerance, self.trial.may_be_full) = (status.parity.into(), false);
        (self.unreliable, self.needs_scrub, self.may_lack_records, self.is_reshaping) =
            Default::default();
        Ok(())
    }

    /// Takes the array at its word: cuts the power, and verifies without as many of the members
    /// that it calls ok as it says that it can lose.
    pub(super) fn dare(&mut self) -> Step {
        if self.needs_scrub {
            return Ok(());
        }
        self.plug_all();
        self.play(Act::Remount)?;
        [Act::Tend, Act::Change, Act::Tend, Act::Commit]
            .into_iter()
            .try_for_each(|act| self.play(act))?;
        let (status, disks) = (self.trial.fs().status(), &self.trial.array.disks);
        let is_ok = |index: &usize| {
            self.member(&disks[*index]).is_some_and(|it| it.state == MemberState::Ok)
        };
        let ok: Vec<_> = (0..disks.len()).filter(is_ok).collect();
        let absent = self.rng.choose_multiple(ok, status.can_lose.into());
        self.crash(true);
        self.trial.verify_without(&absent);
        self.open()
    }

    /// A crash may have undone a replacement, so that a seat still waits for a disk that is gone.
    fn repeat_lost_replacements(&mut self) -> Step {
        let (paths, members) = (self.trial.array.paths(), self.trial.fs().status().members);
        let vacant =
            members.iter().filter(|it| !paths.iter().any(|path| path == Path::new(&it.path)));
        let unseated =
            paths.iter().filter(|path| members.iter().all(|it| Path::new(&it.path) != *path));
        for (member, path) in vacant.zip(unseated) {
            self.trial.expect(self.trial.fs().replace(member.number, path, true))?;
        }
        Ok(())
    }
}
