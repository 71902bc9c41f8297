//! Further computers that reach the disks of a [`Machine`], each with its own locks, paths and clock.

use super::Machine;
use crate::{Disks, ListedDevice, Store};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use threads::{Condvar, Instant};

/// One of several computers on the same disks. Clones are the same computer.
#[derive(Clone)]
pub struct Host {
    machine: Machine,
    own: Arc<Own>,
}

struct Own {
    name: String,
    /// When this host's clock began. The clock runs `rate` times as fast as the simulation's.
    booted: Instant,
    rate: f64,
    is_frozen: threads::Mutex<bool>,
    thawed: Condvar,
    /// The indexes of the disks that it cannot reach.
    cut_off: Mutex<BTreeSet<usize>>,
}

impl Machine {
    /// Attaches another computer, whose clock begins now and runs at this rate.
    pub fn add_host(&self, name: &str, rate: f64) -> Host {
        let (is_frozen, thawed, cut_off) = Default::default();
        let own =
            Own { name: name.into(), booted: Instant::now(), rate, is_frozen, thawed, cut_off };
        Host { machine: self.clone(), own: own.into() }
    }

    /// The names of the hosts that have begun writes to devices, in order, not counting writes of the lease.
    /// Consecutive writes by one host give one entry.
    pub fn writers(&self) -> Vec<String> {
        self.0.state.lock().writers.clone()
    }
}

impl Host {
    /// Freezes or thaws the host. While it is frozen, its calls wait just before they reach a disk.
    pub fn set_frozen(&self, is_frozen: bool) {
        *self.own.is_frozen.lock() = is_frozen;
        self.own.thawed.notify_all();
    }

    /// Makes this host's calls on `disk` fail, including the calls that have already begun.
    pub fn cut_off(&self, disk: &super::Disk) {
        self.own.cut_off.lock().insert(disk.index);
    }

    pub(super) fn await_thaw(&self) {
        self.own.thawed.wait_while(&mut self.own.is_frozen.lock(), |is_frozen| *is_frozen);
    }

    pub(super) fn reaches(&self, index: usize) -> bool {
        !self.own.cut_off.lock().contains(&index)
    }

    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.own).addr()
    }

    pub(super) fn note_write(&self) {
        let writers = &mut self.machine.0.state.lock().writers;
        if writers.last() != Some(&self.own.name) {
            writers.push(self.own.name.clone());
        }
    }
}

impl Disks for Host {
    fn open(&self, path: &Path) -> std::io::Result<Arc<dyn Store>> {
        self.machine.open_from(path, Some(self.clone()))
    }

    fn devices(&self) -> Vec<ListedDevice> {
        self.machine.devices()
    }

    fn host_name(&self) -> String {
        self.own.name.clone()
    }

    fn uptime(&self) -> Duration {
        self.own.booted.elapsed().mul_f64(self.own.rate)
    }
}
