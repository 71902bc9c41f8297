//! Programs that overwrite, append and rename without pause, and know what they have fsynced.

use fastrand::Rng;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use vafs_tests::rig::{KIB, MIB, noise, wait_until};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    Overwrite,
    Append,
    /// Writes a draft, and renames it over the file.
    Replace,
}

/// One program's file: as it was last fsynced, and as the change after that would leave it.
struct Ledger {
    habit: Habit,
    path: PathBuf,
    synced: Vec<u8>,
    pending: Vec<u8>,
}

impl Ledger {
    fn open(dir: &Path, habit: Habit) -> Self {
        let path = dir.join(format!("{habit:?}"));
        if !path.exists() {
            let size_bytes = if habit == Habit::Overwrite { MIB } else { 100 };
            write_durably(&path, &noise(0, size_bytes)).unwrap();
            File::open(dir).unwrap().sync_all().unwrap();
        }
        let synced = fs::read(&path).unwrap();
        Self { habit, path, pending: synced.clone(), synced }
    }

    fn step(&mut self, random: &mut Rng) -> io::Result<()> {
        let most_bytes = random.choice([600, 20 * KIB, 300 * KIB]).unwrap();
        let bytes = noise(random.u64(..), random.u64(1..most_bytes));
        let is_long = self.synced.len() as u64 > 2 * MIB;
        match self.habit {
            Habit::Overwrite => self.write(random.usize(..self.synced.len() - bytes.len()), &bytes),
            Habit::Append if !is_long => self.write(self.synced.len(), &bytes),
            Habit::Append | Habit::Replace => self.replace(bytes),
        }?;
        self.synced.clone_from(&self.pending);
        let file = File::open(&self.path)?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        assert!(fs::read(&self.path)? == self.synced, "{:?} reads wrong", self.path);
        Ok(())
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.pending.resize(self.pending.len().max(offset + bytes.len()), 0);
        self.pending[offset..][..bytes.len()].copy_from_slice(bytes);
        let file = File::options().write(true).open(&self.path)?;
        file.write_all_at(bytes, offset as u64)?;
        file.sync_all()
    }

    fn replace(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        let draft = self.path.with_extension("draft");
        write_durably(&draft, &bytes)?;
        self.pending = bytes;
        fs::rename(draft, &self.path)?;
        File::open(self.path.parent().unwrap())?.sync_all()
    }

    /// The kernel sends a write page by page, so any part of the pending one may have arrived.
    fn allows(&self, found: &[u8]) -> bool {
        let (synced, pending) = (&self.synced, &self.pending);
        let is_either =
            |(at, byte): (usize, &u8)| byte == &pending[at] || byte == synced.get(at).unwrap_or(&0);
        found == synced
            || found == pending
            || self.habit != Habit::Replace
                && (synced.len()..=pending.len()).contains(&found.len())
                && found.iter().enumerate().all(is_either)
    }
}

pub fn write_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

#[derive(Default)]
struct Shared {
    steps: AtomicU64,
    is_stopping: AtomicBool,
}

pub struct Load {
    shared: Arc<Shared>,
    programs: Vec<JoinHandle<(Ledger, io::Result<()>)>>,
}

impl Load {
    /// Goes on with the files in `dir`, which is made if it is absent.
    pub fn start(dir: &Path, seed: u64) -> Self {
        fs::create_dir_all(dir).unwrap();
        let (shared, mut random) = (Arc::<Shared>::default(), Rng::with_seed(seed));
        let start = |habit| {
            let (mut ledger, shared, mut random) =
                (Ledger::open(dir, habit), shared.clone(), random.fork());
            std::thread::spawn(move || {
                let mut result = Ok(());
                while result.is_ok() && !shared.is_stopping.load(Relaxed) {
                    result = ledger.step(&mut random);
                    shared.steps.fetch_add(1, Relaxed);
                }
                (ledger, result)
            })
        };
        let programs = [Habit::Overwrite, Habit::Append, Habit::Replace].map(start).into();
        Self { shared, programs }
    }

    /// Waits until so many more changes are done, or a program has met an error.
    pub fn run_for(&self, steps: u64) {
        let goal = self.shared.steps.load(Relaxed).saturating_add(steps);
        wait_until("the programs have got on", || {
            self.shared.steps.load(Relaxed) >= goal
                || self.programs.iter().any(JoinHandle::is_finished)
        });
    }

    pub fn stop(mut self) -> Outcome {
        self.shared.is_stopping.store(true, Relaxed);
        wait_until("the programs have ended", || self.programs.iter().all(JoinHandle::is_finished));
        let (ledgers, results): (_, Vec<_>) =
            self.programs.drain(..).map(|it| it.join().unwrap()).unzip();
        Outcome { ledgers, errors: results.into_iter().filter_map(Result::err).collect() }
    }

    /// Stops, and asserts that no program has met an error.
    #[track_caller]
    pub fn finish(self) -> Outcome {
        let outcome = self.stop();
        assert!(outcome.errors.is_empty(), "{:?}", outcome.errors);
        outcome
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
    }
}

pub struct Outcome {
    ledgers: Vec<Ledger>,
    pub errors: Vec<io::Error>,
}

impl Outcome {
    /// Asserts that all that was fsynced is there, and nothing that was never written.
    #[track_caller]
    pub fn assert_kept(&self) {
        for ledger in &self.ledgers {
            let Ledger { path, synced, pending, .. } = ledger;
            let found = fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
            let sizes = [&found, synced, pending].map(Vec::len);
            assert!(ledger.allows(&found), "{path:?} is wrong; found, synced, pending: {sizes:?}");
        }
    }
}
