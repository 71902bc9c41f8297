//! The sectors that go bad under a [`Story`], and the jobs that its owner runs meanwhile.

use super::data::BLOCK_BYTES;
use super::picture::read_object;
use super::seeds::trace;
use super::story::Story;
use super::trial::{Step, Trial};
use super::workload::weighted;
use member_fs::Kind;
use member_fs::sim::{Disk, Flaw};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;
use vafs::{Id, MemberState, Report};

/// A job that the owner asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// `vafs scrub`.
    Scrub,
    /// A disk that is away is given up for a new one, or else one that works is replaced.
    Replace,
    /// `vafs add`.
    Add,
    /// `vafs remove`, of a member that is away if there is one.
    Remove,
    /// One more parity.
    Raise,
}

fn files_in(disk: &Disk, dir: &str) -> Vec<PathBuf> {
    let files = disk
        .walk()
        .into_iter()
        .filter(|(path, stat)| stat.kind == Kind::File && path.starts_with(dir));
    files.map(|it| it.0).collect()
}

impl Story {
    /// Errors that last or pass, and that come at once, as on a NAS drive or as on a desktop drive.
    fn draw_flaw(&mut self) -> Flaw {
        let failures = weighted(&mut self.rng, &[(6, u64::MAX), (2, 1), (1, 4), (1, 0)]);
        let seconds = weighted(&mut self.rng, &[(5, 0), (2, 7), (1, 100)]);
        // A request that succeeds adds up the times of all its sectors, and the kernel would cut that short.
        Flaw {
            delay: Duration::from_secs(if failures == u64::MAX { seconds } else { seconds.min(3) }),
            failures,
        }
    }

    /// Gives the devices discards that take up to a second for each MiB.
    pub fn slow_discards(&mut self) {
        let time = Duration::from_millis(weighted(&mut self.rng, &[(2, 0), (1, 50), (1, 1000)]));
        self.trial.array.disks.iter().for_each(|disk| disk.set_discard_time(time));
    }

    /// Takes members of a closed array away for good, at most as many as it outlives.
    pub fn degrade(&mut self) {
        for _ in 0..self.rng.usize(..=self.tolerance * 2) {
            self.victim()
                .inspect(|disk| trace(format_args!("{:?} is dead", disk.path())))
                .inspect(Disk::unplug);
        }
    }

    /// Scratches subfiles on all members, but no more blocks of any row than parity makes up for.
    pub fn scratch_within_parity(&mut self) {
        let disks: Vec<_> =
            self.trial.array.disks.iter().filter(|it| it.is_plugged()).cloned().collect();
        let spare = self.tolerance - (self.trial.array.disks.len() - disks.len());
        let mut bad = BTreeMap::<(PathBuf, u64), BTreeSet<PathBuf>>::new();
        for _ in 0..self.rng.usize(1..12) {
            let (disk, flaw) = (self.rng.choice(&disks).expect("a disk"), self.draw_flaw());
            let pages =
                files_in(disk, ".vafs/objects").into_iter().map(|path| (disk.pages(&path), path));
            let pages = pages.flat_map(|(pages, path)| {
                pages.into_iter().map(move |page| (path.clone(), page.0))
            });
            let pages: Vec<_> = pages.collect();
            let (first, count) = (
                self.rng.usize(..=pages.len()),
                weighted(&mut self.rng, &[(3, 1), (2, 9), (1, 40)]),
            );
            for (path, at) in pages.into_iter().skip(first).take(count) {
                let holders = bad.entry((path.clone(), at)).or_default();
                if holders.len() < spare {
                    trace(format_args!(
                        "{:?}: row {} of {path:?} has {flaw:?}",
                        disk.path(),
                        at / BLOCK_BYTES
                    ));
                    holders.insert(disk.path());
                    disk.spoil_in(&path, at, flaw);
                }
            }
        }
        disks.iter().for_each(Disk::drop_caches);
    }

    /// Scratches one disk anywhere: in data, inodes, directories, its log or what its store keeps.
    fn scratch(&mut self, disk: &Disk) {
        let (flaw, count) = (self.draw_flaw(), weighted(&mut self.rng, &[(3, 1), (2, 9), (1, 40)]));
        let dir = if self.rng.u8(..4) == 0 { ".vafs" } else { ".vafs/objects" };
        if disk.is_device() && self.rng.u8(..3) == 0 {
            let is_used = |at: &u64| disk.bytes(*at, 64) != [0; 64];
            let used: Vec<_> = disk.written_offsets().into_iter().filter(is_used).collect();
            let Some(first) = self.rng.choice(used) else { return };
            trace(format_args!(
                "{:?}: {count} blocks from {} have {flaw:?}",
                disk.path(),
                first / BLOCK_BYTES
            ));
            (0..count as u64).for_each(|block| disk.spoil_as(first + block * BLOCK_BYTES, flaw));
        } else if self.rng.u8(..4) == 0 {
            // The host needs these two for a member to be there at all.
            let is_vital = |path: &PathBuf| {
                path.as_os_str() == ".vafs"
                    || path.parent() == Some(".vafs".as_ref()) && !path.ends_with("objects")
            };
            let paths: Vec<_> =
                disk.walk().into_iter().map(|it| it.0).filter(|it| !is_vital(it)).collect();
            for path in self.rng.choose_multiple(paths, count.min(3)) {
                trace(format_args!("{:?}: the inode of {path:?} has {flaw:?}", disk.path()));
                disk.spoil_inode(&path, flaw);
            }
        } else if let Some(path) = self.rng.choice(files_in(disk, dir)) {
            let pages = disk.pages(&path);
            let first = if self.rng.bool() { 0 } else { self.rng.usize(..=pages.len()) };
            trace(format_args!(
                "{:?}: {count} pages from {first} of {path:?} have {flaw:?}",
                disk.path()
            ));
            pages
                .iter()
                .skip(first)
                .take(count)
                .for_each(|page| disk.spoil_in(&path, page.0, flaw));
        }
        disk.drop_caches();
    }

    /// Scratches a disk that the array can do without.
    pub fn scratch_one(&mut self) {
        if let Some(disk) = self.victim() {
            self.needs_scrub = true;
            self.scratch(&disk);
        }
    }

    /// Scratches any disks, whatever that costs.
    pub fn scratch_past_parity(&mut self) {
        for _ in 0..self.rng.usize(1..6) {
            let disks = self.trial.array.disks.iter().filter(|it| it.is_plugged());
            let disk = self.rng.choice(disks.cloned().collect::<Vec<_>>()).expect("a disk");
            self.scratch(&disk);
        }
        self.needs_scrub = true;
    }

    /// A mount goes on without a member that is busy with a slow sector, which joins when it answers.
    pub fn await_members(&self) {
        let is_late = |disk: &Disk| {
            // A new disk whose replacement has failed waits for `vafs rebuild`.
            let is_awaited = |state| match state {
                MemberState::Missing => !files_in(disk, ".vafs/objects").is_empty(),
                state => state != MemberState::Ok,
            };
            disk.is_plugged() && self.member(disk).is_some_and(|it| is_awaited(it.state))
        };
        let began = threads::Instant::now();
        while self.trial.array.disks.iter().any(is_late) {
            assert!(began.elapsed() < Duration::from_secs(3000), "{:#?}", self.trial.fs().status());
            threads::sleep(Duration::from_secs(10));
        }
    }

    /// Lets every sector be read again.
    pub fn mend_sectors(&self) {
        trace(format_args!("all sectors can be read"));
        self.trial.array.disks.iter().for_each(Disk::mend_sectors);
        // A drive may still be busy with the requests that it has.
        self.trial.array.disks.iter().for_each(Disk::await_idle);
        threads::sleep(Duration::from_secs(10));
    }

    /// Asks for a job, unless the array's shape rules it out.
    pub fn start(&mut self, chore: Chore) -> vafs::Result<()> {
        let status = self.trial.fs().status();
        let away = status.members.iter().find(|it| it.state == MemberState::Missing);
        let member = away.unwrap_or(&status.members[self.rng.usize(..status.members.len())]);
        let has_spare = status.members.len() > 2.max(usize::from(status.parity) + 1);
        trace(format_args!("{chore:?}, with {:?}", member.path));
        match chore {
            Chore::Replace | Chore::Add if status.parity > 0 => {
                let new = self.trial.array.spare();
                self.trial.array.disks.push(new.clone());
                match chore {
                    Chore::Add => self.trial.fs().add(&[new.path()]),
                    _ => self.trial.fs().replace(member.number, &new.path(), true),
                }
            }
            Chore::Remove if has_spare => self.trial.fs().remove(member.number),
            Chore::Raise if has_spare => self.trial.fs().reshape(status.parity + 1),
            _ => self.trial.fs().scrub(false, &[]),
        }
    }

    /// Waits for the jobs, through all the tries that they make by themselves.
    pub fn await_jobs(&self) -> vafs::Result<Report> {
        let mut result = self.trial.fs().wait();
        for _ in 0..4 {
            if result.is_err() {
                threads::sleep(Duration::from_secs(90));
                result = self.trial.fs().wait();
            }
        }
        trace(format_args!("jobs: {result:?}"));
        result
    }

    /// Scrubs, and gives up the disks that are dead for new ones. The array is then whole.
    pub fn recover(&mut self) -> Step {
        // A member that was failed for its errors is left alone for a while.
        _ = self.trial.fs().rebuild(true);
        self.trial.fs().resume();
        _ = self.await_jobs();
        self.trial.expect(self.trial.fs().scrub(false, &[]))?;
        _ = self.await_jobs();
        while self.trial.fs().status().members.iter().any(|it| it.state == MemberState::Missing) {
            let started = self.start(Chore::Replace);
            self.trial.expect(started)?;
            _ = self.await_jobs();
        }
        // The first fills the substitutes, and the second puts them in place.
        (0..2).try_for_each(|_| self.trial.scrub(false).map(drop))?;
        let members = self.trial.fs().status().members;
        self.trial
            .array
            .disks
            .retain(|disk| members.iter().any(|it| disk.path().as_os_str() == &*it.path));
        (self.needs_scrub, self.may_lack_records) = (true, true);
        self.mend()
    }
}

impl Trial {
    /// Reads every file and directory. Each must be right, or fail with `EIO`. Returns how many did.
    pub fn verify_right_or_failing(&self) -> usize {
        self.count_failing(Id::ROOT)
    }

    fn count_failing(&self, id: Id) -> usize {
        let (fs, expected) = (self.fs(), &self.model[id]);
        let check = |error: vafs::Error| {
            assert_eq!(error.errno(), Errno::IO.raw_os_error(), "{id:?}: {error}");
            1
        };
        let has_contents = matches!(
            expected.facts.kind,
            vafs::Kind::File | vafs::Kind::Directory | vafs::Kind::Symlink
        );
        let attr = fs.attr(id);
        let shown = attr.as_ref().ok().copied();
        let own = match attr.and_then(|attr| read_object(fs, attr)) {
            // What has no contents gets a stand-in, by which it can be removed.
            Ok(found)
                if expected.difference(&found).is_some()
                    && !has_contents
                    && !fs.status().damaged.is_empty() =>
            {
                1
            }
            // A member has come back between the stand-in and the read.
            Ok(found)
                if shown.is_some_and(|it| {
                    it.size_bytes == 0 && fs.attr(id).is_ok_and(|now| now.ctime != it.ctime)
                }) && expected.difference(&found).is_some()
                    && !fs.status().damaged.is_empty() =>
            {
                1
            }
            Ok(found) => {
                assert_eq!(expected.difference(&found), None, "in {id:?}");
                0
            }
            Err(error) => check(error),
        };
        let below = expected.entries.iter().map(|(name, &child)| match fs.lookup(id, name) {
            Ok(attr) => {
                assert_eq!(attr.id, child);
                let failing = self.count_failing(child);
                fs.forget(child, 1);
                failing
            }
            Err(error) => check(error),
        });
        own + below.sum::<usize>()
    }
}
