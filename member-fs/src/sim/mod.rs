//! Simulated members: disks in memory that lose, tear and damage data, all from one seed.
//!
//! A `Machine` holds the disks, which all lose power together. Each `Disk` tracks what is durable and what has only
//! been written, and guarantees no more than `Store` does.

mod contents;
mod device;
mod disk;
mod drive;
mod host;
mod limits;
mod luck;
mod names;
mod sectors;
mod store;
mod volume;

pub use disk::{Backup, Disk};
pub use drive::{Counters, Fault};
pub use host::Host;
pub use limits::Limits;
pub use sectors::Flaw;

use crate::{Disks, ListedDevice, Store};
use drive::Drive;
use fastrand::Rng;
use luck::Luck;
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// A computer with simulated disks. Clones are the same computer.
#[derive(Clone)]
pub struct Machine(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// The indexes of the disks that hang. Every call takes this lock, and may be preempted there.
    hung: threads::Mutex<BTreeSet<usize>>,
    /// Signalled when a disk stops hanging.
    released: threads::Condvar,
}

impl Shared {
    fn await_release(&self, index: usize) {
        self.released.wait_while(&mut self.hung.lock(), |hung| hung.contains(&index));
    }
}

struct State {
    rng: Rng,
    drives: Vec<Drive>,
    stopped: bool,
    latency: Duration,
    /// How many more calls may change a disk.
    changes_left: Option<u64>,
    writers: Vec<String>,
}

impl Machine {
    /// A running machine without disks.
    pub fn new(seed: u64) -> Self {
        let rng = Rng::with_seed(seed);
        let (drives, stopped, latency, changes_left, hung, released) = Default::default();
        let state =
            Mutex::new(State { rng, drives, stopped, latency, changes_left, writers: Vec::new() });
        Self(Arc::new(Shared { state, hung, released }))
    }

    /// Mounts a new, empty disk at `path`.
    pub fn add_disk(&self, path: impl Into<PathBuf>, total_bytes: u64) -> Disk {
        let drives = &mut self.0.state.lock().drives;
        drives.push(Drive::new(path.into(), total_bytes));
        Disk { machine: self.clone(), index: drives.len() - 1 }
    }

    /// Attaches a blank block device at `path`.
    pub fn add_device(&self, path: impl Into<PathBuf>, total_bytes: u64) -> Disk {
        let disk = self.add_disk(path, u64::MAX);
        disk.with(|drive| {
            drive.is_device = true;
            drive.volume.make(names::ROOT, device::IMAGE.as_ref(), false).expect("an empty disk");
        });
        disk.resize(total_bytes);
        disk
    }

    /// From now on each read, write and sync takes up to this long.
    pub fn set_latency(&self, latency: Duration) {
        self.0.state.lock().latency = latency;
    }

    /// Allows `changes` more calls that change or sync a disk. The next such call, and every call of any kind after it,
    /// fails with `EIO` until `power_cycle` or `kill`.
    pub fn stop_after(&self, changes: u64) {
        self.0.state.lock().changes_left = Some(changes);
    }

    /// Whether the point set by [`stop_after`](Self::stop_after) has been passed.
    pub fn has_stopped(&self) -> bool {
        self.0.state.lock().stopped
    }

    /// Cuts the power and turns it on again. A random part of what was not synced is lost, old handles give `EIO`, and
    /// all locks are released.
    pub fn power_cycle(&self) {
        self.restart(|drive, rng| drive.volume.crash(Luck::new(rng.fork())));
    }

    /// Like `power_cycle`, but each disk may also leave one of the sectors that it was writing unreadable.
    pub fn power_cycle_and_tear(&self) {
        self.restart(|drive, rng| {
            let torn = rng.choice(drive.volume.unsynced_pages()).filter(|_| rng.u8(..4) > 0);
            drive.volume.crash(Luck::new(rng.fork()));
            torn.into_iter()
                .for_each(|(inode, page)| drive.sectors.spoil(inode, page, Flaw::LASTING));
        });
    }

    /// Simulates the death of the process. Like `power_cycle`, but unsynced data stays readable, and a later power cut
    /// can still lose it.
    pub fn kill(&self) {
        self.restart(|_, _| ());
    }

    fn restart(&self, mut also: impl FnMut(&mut Drive, &mut Rng)) {
        let state = &mut *self.0.state.lock();
        (state.stopped, state.changes_left) = (false, None);
        for drive in &mut state.drives {
            drive.revoke_handles();
            (drive.slow_blocks, drive.busy_until) = Default::default();
            also(drive, &mut state.rng);
        }
    }
}

impl Machine {
    fn open_from(&self, path: &Path, host: Option<Host>) -> std::io::Result<Arc<dyn Store>> {
        let is_at_path = |drive: &Drive| drive.is_plugged && drive.path == path;
        let index = self.0.state.lock().drives.iter().position(is_at_path);
        index.inspect(|&index| self.0.await_release(index));
        let state = self.0.state.lock();
        if state.stopped {
            return Err(Errno::IO.into());
        }
        let index = state.drives.iter().position(is_at_path);
        let disk = Disk { machine: self.clone(), index: index.ok_or(Errno::NOENT)? };
        let mounting = state.drives[disk.index].mounting;
        let (index, is_device) = (disk.index, state.drives[disk.index].is_device);
        drop(state);
        let mounted = store::Mounted::new(disk, path, mounting, host);
        if is_device { device::Image::store(mounted, index) } else { Ok(Arc::new(mounted)) }
    }
}

impl Disks for Machine {
    fn open(&self, path: &Path) -> std::io::Result<Arc<dyn Store>> {
        self.open_from(path, None)
    }

    fn devices(&self) -> Vec<ListedDevice> {
        let state = self.0.state.lock();
        let present = state.drives.iter().zip(0..).filter(|it| it.0.is_device && it.0.is_plugged);
        present
            .map(|(drive, index)| ListedDevice {
                path: drive.path.clone(),
                stamp: index << 32 | drive.mounting,
            })
            .collect()
    }
}
