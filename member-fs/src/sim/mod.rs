//! Simulated members: disks in memory that lose, tear and damage data, all from one seed.
//!
//! A [`Machine`] holds the disks and their one power switch. Each [`Disk`] tells what is durable
//! from what is merely written, and promises no more than [`Store`] does.

mod contents;
mod disk;
mod drive;
mod luck;
mod names;
mod store;
mod volume;

pub use disk::{Backup, Disk};
pub use drive::{Counters, Fault};

use crate::{Disks, Store};
use drive::Drive;
use fastrand::Rng;
use luck::Luck;
use parking_lot::{Condvar, Mutex};
use rustix::io::Errno;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A computer with simulated disks. Clones are the same computer.
#[derive(Clone)]
pub struct Machine(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Signalled when a hung disk goes on.
    released: Condvar,
}

struct State {
    rng: Rng,
    drives: Vec<Drive>,
    stopped: bool,
    /// How many more calls may change a disk.
    changes_left: Option<u64>,
}

impl Machine {
    /// A running machine without disks.
    pub fn new(seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        let state = State { rng, drives: Vec::new(), stopped: false, changes_left: None };
        Self(Arc::new(Shared { state: Mutex::new(state), released: Condvar::new() }))
    }

    /// Mounts a new, empty disk at `path`.
    pub fn add_disk(&self, path: impl Into<PathBuf>, total_bytes: u64) -> Disk {
        let drives = &mut self.0.state.lock().drives;
        drives.push(Drive::new(path.into(), total_bytes));
        Disk { machine: self.clone(), index: drives.len() - 1 }
    }

    /// Lets so many more calls change or sync a disk. The next such call, and every call after it,
    /// fails with `EIO` until [`power_cycle`](Self::power_cycle) or [`kill`](Self::kill).
    pub fn stop_after(&self, changes: u64) {
        self.0.state.lock().changes_left = Some(changes);
    }

    /// Whether the point set by [`stop_after`](Self::stop_after) has been passed.
    pub fn has_stopped(&self) -> bool {
        self.0.state.lock().stopped
    }

    /// Cuts the power and turns it on again. Any part of what was not synced is lost, old handles
    /// give `EIO`, and locks are free.
    pub fn power_cycle(&self) {
        self.restart(|drive, rng| drive.volume.crash(Luck::new(rng.fork())));
    }

    /// Ends the process: as [`power_cycle`](Self::power_cycle), but what was not synced stays
    /// readable, and stays not durable.
    pub fn kill(&self) {
        self.restart(|_, _| ());
    }

    fn restart(&self, mut also: impl FnMut(&mut Drive, &mut Rng)) {
        let state = &mut *self.0.state.lock();
        (state.stopped, state.changes_left) = (false, None);
        for drive in &mut state.drives {
            drive.revoke_handles();
            also(drive, &mut state.rng);
        }
    }
}

impl Disks for Machine {
    fn open(&self, path: &Path) -> std::io::Result<Arc<dyn Store>> {
        let state = self.0.state.lock();
        if state.stopped {
            return Err(Errno::IO.into());
        }
        let index = state.drives.iter().position(|drive| drive.is_plugged && drive.path == path);
        let disk = Disk { machine: self.clone(), index: index.ok_or(Errno::NOENT)? };
        let mounting = state.drives[disk.index].mounting;
        Ok(Arc::new(store::Mounted::new(disk, path, mounting)))
    }
}
