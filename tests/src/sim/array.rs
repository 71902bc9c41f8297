//! An array on a simulated machine, and the options that open it.

use super::seeds::trace;
use super::workload::weighted;
use fastrand::Rng;
use member_fs::Access;
use member_fs::sim::{Disk, Machine};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use threads::Simulation;
use vafs::{Fs, Id, Options, Shape};

const ROOMY_BYTES: u64 = 256 << 20;
const SMALLEST_DEVICE_BYTES: u64 = 64 << 20;
const SHELF_IDS: u64 = 4096;

/// Where an object's subfile lies on each member.
pub fn subfile(id: Id) -> PathBuf {
    format!(".vafs/objects/{}/{}", id.0 / SHELF_IDS, id.0).into()
}

/// What the members of an array are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Members {
    /// Directories.
    Directories,
    /// Bare devices.
    Devices,
    /// Each kind in turn.
    Mixed,
}

impl Members {
    /// Any, unless `VAFS_MEMBERS` is `directories` or `devices`.
    pub fn of_seed(seed: u64) -> Self {
        match std::env::var("VAFS_MEMBERS").as_deref() {
            Ok("directories") => Self::Directories,
            Ok("devices") => Self::Devices,
            _ => [
                Self::Directories,
                Self::Devices,
                Self::Directories,
                Self::Mixed,
                Self::Directories,
            ][(seed % 5) as usize],
        }
    }
}

/// The disks of an array, whether or not it is open.
pub struct Array {
    /// The machine that has the disks.
    pub machine: Machine,
    /// The members. Until one is added or replaced, member 1 is the first.
    pub disks: Vec<Disk>,
    /// How the array is opened.
    pub options: Options,
    /// The array's threads and its clock.
    pub simulation: Simulation,
    disks_made: usize,
    members: Members,
}

impl Array {
    /// A new array with the miniature format and plenty of room.
    pub fn miniature(seed: u64, data: usize, parity: u8) -> Self {
        Self::miniature_of(Members::Directories, seed, data, parity)
    }

    /// The same, of any members.
    pub fn miniature_of(members: Members, seed: u64, data: usize, parity: u8) -> Self {
        let mut shape = Shape::default();
        (shape.parity, shape.miniature) = (Some(parity), true);
        Self::new(members, seed, &vec![ROOMY_BYTES; data + usize::from(parity)], &shape)
    }

    /// The same as releases before `vafs upgrade` made it.
    pub fn unupgraded(members: Members, seed: u64, data: usize, parity: u8) -> Self {
        let mut shape = Shape::default();
        (shape.parity, shape.miniature, shape.unupgraded) = (Some(parity), true, true);
        Self::new(members, seed, &vec![ROOMY_BYTES; data + usize::from(parity)], &shape)
    }

    /// The same on unequal members that each have a few MiB of room.
    pub fn cramped(members: Members, seed: u64, data: usize, parity: u8) -> Self {
        let (mut shape, mut rng) = (Shape::default(), Rng::with_seed(seed));
        (shape.parity, shape.miniature) = (Some(parity), true);
        let array = Self::new(
            members,
            seed,
            &vec![SMALLEST_DEVICE_BYTES; data + usize::from(parity)],
            &shape,
        );
        for path in array.paths() {
            let store = array.options.disks.open(&path).unwrap();
            store.device().inspect(|device| _ = device.examine(Access::Write).unwrap());
            let home = store.open_dir(&store.root(), ".vafs".as_ref()).unwrap();
            let ballast = store.open_file(&home, "ballast".as_ref(), Access::Create).unwrap();
            let room_bytes = rng.u64(2200 << 10..4400 << 10);
            store.allocate(&ballast, 0, store.space().unwrap().free_bytes - room_bytes).unwrap();
            [&ballast, &home].into_iter().for_each(|handle| store.sync(handle).unwrap());
        }
        array
    }

    /// A new array with the format that users get.
    pub fn full_size(seed: u64, sizes_bytes: &[u64], parity: u8) -> Self {
        Self::full_size_of(Members::Directories, seed, sizes_bytes, parity)
    }

    /// The same, of any members.
    pub fn full_size_of(members: Members, seed: u64, sizes_bytes: &[u64], parity: u8) -> Self {
        let mut shape = Shape::default();
        shape.parity = Some(parity);
        Self::new(members, seed, sizes_bytes, &shape)
    }

    fn new(members: Members, seed: u64, sizes_bytes: &[u64], shape: &Shape) -> Self {
        let (machine, mut options) = (Machine::new(seed), Options::default());
        (options.disks, options.seed, options.atime) =
            (Arc::new(machine.clone()), Some(seed), false);
        options.listener = Some(Arc::new(|event| trace(format_args!("event: {}", event.message))));
        let mut array = Self {
            machine,
            disks: Vec::new(),
            options,
            simulation: Simulation::new(seed),
            disks_made: 0,
            members,
        };
        array.disks = sizes_bytes.iter().map(|size_bytes| array.disk_of(*size_bytes)).collect();
        Fs::create(&array.paths(), shape, &array.options).expect("a new array");
        array
    }

    fn disk_of(&mut self, size_bytes: u64) -> Disk {
        self.disks_made += 1;
        let path = format!("/disk{}", self.disks_made);
        match self.members == Members::Devices
            || self.members == Members::Mixed && self.disks_made % 2 == 1
        {
            true => self.machine.add_device(path, size_bytes),
            false => self.machine.add_disk(path, size_bytes),
        }
    }

    /// Draws how fast the disks are, and how often and for how long threads are preempted.
    pub fn draw_timing(&self, rng: &mut Rng) {
        let millis = |rng: &mut Rng, choices| Duration::from_millis(weighted(rng, choices));
        let latency = millis(rng, &[(2, 0), (2, 4), (2, 60)]);
        let stall = millis(rng, &[(2, 0), (2, 20), (1, 700)]);
        let odds = weighted(rng, &[(2, 0), (3, 200), (2, 20), (1, 4)]);
        trace(format_args!("calls take {latency:?}, and 1 lock in {odds} may stall {stall:?}"));
        self.machine.set_latency(latency);
        self.simulation.preempt(odds, stall);
    }

    /// An empty disk in the machine that is not a member yet.
    pub fn spare(&mut self) -> Disk {
        self.disk_of(ROOMY_BYTES)
    }

    /// Where the members are mounted.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.disks.iter().map(Disk::path).collect()
    }

    /// Opens the array with all its paths, present or not.
    pub fn open(&self) -> vafs::Result<Fs> {
        Fs::open(&self.paths(), &self.options)
    }

    /// The sum of one counter over the members.
    pub fn total(&self, counter: impl Fn(member_fs::sim::Counters) -> u64) -> u64 {
        self.disks.iter().map(|disk| counter(disk.counters())).sum()
    }
}
