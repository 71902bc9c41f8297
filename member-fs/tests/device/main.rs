//! The store for bare devices, on simulated ones. `VAFS_RUNS` sets how many seeds the seeded tests take.

mod compact;
mod crashes;
mod damage;
mod model;
mod space;
mod twins;

use member_fs::sim::{Disk, Machine};
use member_fs::{Access, Caching, Condition, Device, Disks, Handle, Owner, Store};
use std::io::{IoSlice, IoSliceMut, Result};
use std::sync::Arc;

const BLOCK: u64 = 4096;
const MIB: u64 = 1 << 20;
const OWNER: Owner = Owner { array: 7, slot: 1 };

fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let first = number("VAFS_SEED").unwrap_or(0);
    first..first + number("VAFS_RUNS").unwrap_or(usual)
}

struct Rig {
    machine: Machine,
    disk: Disk,
    store: Arc<dyn Store>,
}

impl Rig {
    fn new(seed: u64, bytes: u64) -> Self {
        let rig = Self::blank(seed, bytes);
        rig.device().format(OWNER, [seed, !seed]).unwrap();
        rig
    }

    /// A store as releases before twins made it.
    fn without_twins(seed: u64, bytes: u64) -> Self {
        let rig = Self::blank(seed, bytes);
        rig.device().format_as_before(OWNER, [seed, !seed]).unwrap();
        rig
    }

    fn device(&self) -> &dyn Device {
        self.store.device().unwrap()
    }

    fn blank(seed: u64, bytes: u64) -> Self {
        let machine = Machine::new(seed);
        // The length of its journal goes by how many came before.
        (0..seed % 3).for_each(|index| drop(machine.add_disk(format!("/{index}"), 0)));
        let disk = machine.add_device("/device", bytes);
        let store = machine.open(&disk.path()).unwrap();

        Self { machine, disk, store }
    }

    /// Follows a kill or a power cut.
    fn reopen(&mut self) -> Condition {
        self.store = self.machine.open(&self.disk.path()).unwrap();
        self.store.device().unwrap().examine(Access::Write).unwrap()
    }

    fn restart(&mut self) -> Condition {
        self.store.device().unwrap().rest().unwrap();
        self.machine.power_cycle();
        self.reopen()
    }

    fn create(&self, name: &str) -> Handle {
        self.store.open_file(&self.store.root(), name.as_ref(), Access::Create).unwrap()
    }

    fn audit(&self) -> Result<u64> {
        self.finish_audit(self.device().begin_audit(true)?)
    }

    fn finish_audit(&self, audit: Handle) -> Result<u64> {
        std::iter::repeat_with(|| self.device().audit(&audit)).find_map(Result::transpose).unwrap()
    }

    fn free_bytes(&self) -> u64 {
        self.store.space().unwrap().free_bytes
    }
}

/// From memory that is aligned, so that it can go straight to the device.
fn write(store: &dyn Store, file: &Handle, at: u64, bytes: &[u8], caching: Caching) -> Result<()> {
    let mut room = vec![0; bytes.len() + BLOCK as usize];
    let start = room.as_ptr().align_offset(BLOCK as usize);
    room[start..][..bytes.len()].copy_from_slice(bytes);
    store.write(file, at, &mut [IoSlice::new(&room[start..][..bytes.len()])], caching)
}

fn read(store: &dyn Store, file: &Handle) -> Result<Vec<u8>> {
    let mut bytes = vec![1; store.stat(file)?.len_bytes as usize];
    assert_eq!(
        store.read(file, 0, &mut [IoSliceMut::new(&mut bytes)], Caching::Keep)?,
        bytes.len()
    );
    Ok(bytes)
}
