//! Several hosts on the same simulated devices: never do two write, and one takes over from another.
//!
//! `VAFS_RUNS=20000 cargo test --release -p vafs-tests --test hosts` is the long run.

use fastrand::Rng;
use member_fs::sim::{Disk, Fault, Flaw, Host};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use threads::{Instant, sleep};
use vafs::{Error, Fs, Id, Kind, New, Options, State};
use vafs_tests::sim::{Array, Members, for_each_seed, noise, trace, weighted};

const TERM: Duration = Duration::from_secs(15);
const SHAPES: [(u32, (usize, u8)); 6] =
    [(4, (2, 1)), (2, (3, 2)), (2, (2, 2)), (1, (1, 1)), (1, (2, 0)), (1, (4, 1))];

struct Cluster {
    array: Array,
    rng: Rng,
    parity: usize,
    /// How many members the lease can be won without.
    spare: usize,
    hosts: usize,
    /// No member fails, so `force` gives no host an excuse.
    may_force: bool,
    /// The files whose commits have returned. Each holds what its number gives.
    saved: Vec<u64>,
}

fn bytes_of(number: u64) -> &'static [u8] {
    noise(number, [10, 5000, 70_000][number as usize % 3])
}

fn save(fs: &Fs, number: u64) -> vafs::Result<()> {
    let file = fs.make(Id::ROOT, number.to_string().as_ref(), &New::new(Kind::File, 0o644))?;
    vafs_tests::sim::write_all(fs, file.id, 0, bytes_of(number))?;
    fs.commit()
}

impl Cluster {
    fn new(seed: u64) -> Self {
        let (data, parity) = weighted(&mut Rng::with_seed(!seed), &SHAPES);
        Self::of(seed, data, parity)
    }

    fn of(seed: u64, data: usize, parity: u8) -> Self {
        let rng = Rng::with_seed(seed);
        trace(format_args!("{data}+{parity}"));
        let array = Array::miniature_of(Members::Devices, seed, data, parity);
        let mut cluster = Self {
            array,
            rng,
            parity: parity.into(),
            spare: usize::from(parity).min(data - 1),
            hosts: 0,
            may_force: false,
            saved: Vec::new(),
        };
        let (_, options) = cluster.host();
        Fs::set_shared(&cluster.array.paths(), true, &options).unwrap();
        cluster.array.draw_timing(&mut cluster.rng);
        cluster
    }

    /// One that has just booted. Clocks differ by up to a tenth either way.
    fn host(&mut self) -> (Host, Options) {
        self.hosts += 1;
        let host = self
            .array
            .machine
            .add_host(&format!("host {}", self.hosts), 0.9 + self.rng.f64() / 5.0);
        let mut options = self.array.options.clone();
        options.disks = Arc::new(host.clone());
        (host, options)
    }

    fn open(&self, options: &Options) -> vafs::Result<Fs> {
        Fs::open(&self.array.paths(), options)
    }

    fn owner(&mut self) -> (Host, Fs) {
        let (host, options) = self.host();
        (host, self.open(&options).unwrap())
    }

    fn some_disks(&mut self, most: usize) -> Vec<Disk> {
        let count = self.rng.usize(..=most);
        self.rng.choose_multiple(self.array.disks.clone(), count)
    }

    fn work(&mut self, fs: &Fs) {
        for _ in 0..self.rng.u8(1..4) {
            let number = self.rng.u64(..);
            save(fs, number).unwrap();
            self.saved.push(number);
        }
    }

    fn kill(&self, host: &Host, fs: Fs) {
        self.array.disks.iter().for_each(|disk| host.cut_off(disk));
        drop(fs);
    }

    /// Several hosts mount within a moment. Returns those that succeed.
    fn race(
        &mut self,
        hosts: usize,
        unreachable: impl Fn(&mut Self) -> Vec<Disk>,
    ) -> Vec<(Host, Fs)> {
        let entrants: Vec<_> = (0..hosts)
            .map(|_| {
                let (host, mut options) = self.host();
                options.read_only = self.rng.u8(..8) == 0;
                let unreachable = unreachable(self);
                unreachable.iter().for_each(|disk| host.cut_off(disk));
                options.force = unreachable.is_empty() && self.may_force && self.rng.bool();
                (host, options, weighted(&mut self.rng, &[(3, 0), (1, 3), (1, 100), (1, 600)]))
            })
            .collect();
        let paths = self.array.paths();
        let enter = |(host, options, millis): &(Host, Options, u64)| {
            sleep(Duration::from_millis(*millis));
            let opened =
                Fs::open(&paths, options).inspect_err(|error| trace(format_args!("{error}")));
            Some((host.clone(), opened.ok()?))
        };
        threads::map("host", hosts, &entrants, enter).into_iter().flatten().collect()
    }

    fn verify(&self, fs: &Fs) {
        for number in &self.saved {
            let (file, expected) =
                (fs.lookup(Id::ROOT, number.to_string().as_ref()).unwrap(), bytes_of(*number));
            let mut found = vec![0; expected.len()];
            assert_eq!(fs.read(file.id, 0, &mut found).unwrap(), expected.len());
            assert!(found == expected, "file {number} differs");
        }
    }

    fn assert_took_turns(&self) {
        let writers = self.array.machine.writers();
        assert_eq!(
            writers.iter().collect::<BTreeSet<_>>().len(),
            writers.len(),
            "{writers:?} wrote in this order"
        );
    }

    /// A new host, which reaches every disk, finds all that was saved and nothing to repair.
    fn finish(mut self) {
        self.array.disks.iter().for_each(Disk::heal);
        let (_, fs) = self.owner();
        self.verify(&fs);
        fs.wait().unwrap();
        fs.scrub(false, &[]).unwrap();
        let report = fs.wait().unwrap();
        assert_eq!((report.repaired, report.lost.len(), fs.status().state), (0, 0, State::Healthy));
        fs.close().unwrap();
        self.assert_took_turns();
    }
}

#[test]
fn a_slow_sector_on_a_degraded_array_costs_no_lease_and_lets_no_two_write() {
    for has_rival in [false, true] {
        let mut cluster = Cluster::of(0, 2, 1);
        let (_, fs) = cluster.owner();
        save(&fs, 2).unwrap();
        cluster.saved.push(2);
        let file = vafs_tests::sim::subfile(fs.lookup(Id::ROOT, "2".as_ref()).unwrap().id);
        fs.close().unwrap();
        let (disks, (host, options)) = (cluster.array.disks.clone(), cluster.host());
        host.cut_off(&disks[0]);
        let fs = cluster.open(&options).unwrap();
        disks[1].spoil_in(&file, 0, Flaw { delay: 8 * TERM, ..Flaw::LASTING });
        let (rival, options) = cluster.host();
        rival.cut_off(&disks[2]);
        let paths = cluster.array.paths();
        fs.scrub(false, &[]).unwrap();
        let rival =
            threads::spawn("rival", move || has_rival.then(|| Fs::open(&paths, &options).ok()));
        sleep(40 * TERM);
        let rival = rival.unwrap().join_until(Instant::now()).unwrap().flatten();
        let goes_on = save(&fs, 3).is_ok();
        assert!(if has_rival { !goes_on || rival.is_none() } else { goes_on });
        rival.as_ref().or(goes_on.then_some(&fs)).inspect(|fs| cluster.verify(fs));
        cluster.assert_took_turns();
    }
}

#[test]
fn of_hosts_that_mount_at_once_one_at_most_succeeds() {
    let winners = for_each_seed("hosts", 300, |seed| {
        let mut cluster = Cluster::new(seed);
        let (host, fs) = cluster.owner();
        cluster.work(&fs);
        if cluster.rng.bool() {
            fs.close().unwrap()
        } else {
            cluster.kill(&host, fs)
        }
        for disk in cluster.some_disks(2) {
            let delay = Fault::Delay(Duration::from_millis(cluster.rng.u64(..2000)));
            disk.inject(
                weighted(&mut cluster.rng, &[(4, delay), (1, Fault::Error)]),
                None,
                cluster.rng.u64(..40),
            );
        }
        let hosts = cluster.rng.usize(2..5);
        let winners = cluster.race(hosts, |it| it.some_disks(it.parity));
        assert!(
            winners.iter().filter(|it| !it.1.status().lease_lost).count() <= 1,
            "several hosts own the array"
        );
        let count = winners.len();
        winners.into_iter().for_each(|it| _ = it.1.close());
        cluster.finish();
        count
    });
    assert!(winners.len() < 100 || winners.iter().sum::<usize>() > winners.len() / 2);
}

#[test]
fn of_standbys_that_reach_all_members_one_takes_over_with_all_that_was_committed() {
    for_each_seed("hosts", 100, |seed| {
        let mut cluster = Cluster::new(seed);
        let (mut host, mut fs) = cluster.owner();
        cluster.may_force = true;
        for _ in 0..3 {
            if !fs.is_read_only() {
                cluster.work(&fs);
            }
            let name = fs.status().owner.unwrap();
            cluster.kill(&host, fs);
            let mut winners = cluster.race(2, |_| Vec::new());
            assert_eq!(winners.len(), 1);
            (host, fs) = winners.remove(0);
            cluster.verify(&fs);
            trace(format_args!("{:?} follows {name}", fs.status().owner));
        }
        fs.close().unwrap();
        cluster.finish();
    });
}

#[test]
fn an_owner_keeps_its_lease_with_m_members_dead_and_another_slow() {
    for_each_seed("hosts", 60, |seed| {
        let mut cluster = Cluster::new(seed);
        let (host, fs) = cluster.owner();
        let mut disks = cluster.array.disks.clone();
        cluster.rng.shuffle(&mut disks);
        disks[..cluster.parity].iter().for_each(|disk| host.cut_off(disk));
        disks[cluster.parity].inject(Fault::Delay(Duration::from_secs(1)), None, u64::MAX);
        for (read_only, force) in [(false, false), (true, false), (false, true)] {
            sleep(TERM);
            let (_, mut options) = cluster.host();
            (options.read_only, options.force) = (read_only, force);
            let refusal = cluster.open(&options).err();
            assert!(
                matches!(&refusal, Some(Error::Owned(name)) if Some(name) == fs.status().owner.as_ref()),
                "{refusal:?}"
            );
        }
        disks[cluster.parity].heal();
        cluster.work(&fs);
        fs.close().unwrap();
        cluster.finish();
    });
}

#[test]
fn a_host_that_reaches_only_what_the_owner_does_not_gets_nothing() {
    for_each_seed("hosts", 60, |seed| {
        let mut cluster = Cluster::new(seed);
        let ((host, fs), (other, options)) = (cluster.owner(), cluster.host());
        let (lost, kept) = cluster.array.disks.split_at(cluster.parity);
        lost.iter().for_each(|disk| host.cut_off(disk));
        kept.iter().for_each(|disk| other.cut_off(disk));
        assert!(cluster.open(&options).is_err());
        cluster.work(&fs);
        fs.close().unwrap();
        cluster.finish();
    });
}

#[test]
fn an_owner_that_was_frozen_past_its_term_acknowledges_and_begins_nothing() {
    for_each_seed("hosts", 200, |seed| {
        let mut cluster = Cluster::new(seed);
        let (host, fs) = cluster.owner();
        cluster.work(&fs);
        let (fs, first) = (Arc::new(fs), cluster.rng.u64(..1 << 60));
        let own = fs.clone();
        let program = threads::spawn("program", move || {
            let pause = |_: &u64| sleep(Duration::from_millis(30));
            (first..)
                .inspect(pause)
                .take_while(|&number| save(&own, number).is_ok())
                .collect::<Vec<_>>()
        });
        sleep(Duration::from_millis(cluster.rng.u64(..2000)));
        host.set_frozen(true);
        let (next, options) = cluster.host();
        cluster.some_disks(cluster.spare).iter().for_each(|disk| next.cut_off(disk));
        // A renewal that was on its way shows as a sign of life.
        let successor = cluster.open(&options).or_else(|_| cluster.open(&options)).unwrap();
        cluster.work(&successor);
        // This is what fencing does to the writes that are on their way. Those that begin are still seen.
        cluster.array.disks.iter().for_each(|disk| host.cut_off(disk));
        host.set_frozen(false);
        let thawed = Instant::now();
        cluster.saved.extend(program.unwrap().join().unwrap());
        assert!(thawed.elapsed() < Duration::from_secs(120), "no deadline is to be waited out");
        sleep(Duration::from_secs(5));
        let status = fs.status();
        assert!(
            status.lease_lost && status.events.iter().any(|it| it.kind == "lease"),
            "{status:#?}"
        );
        assert!(fs.commit().is_err() && fs.attr(Id::ROOT).is_err());
        _ = fs.close();
        cluster.verify(&successor);
        successor.close().unwrap();
        cluster.finish();
    });
}

#[test]
fn an_owner_whose_clock_stands_still_stops_when_it_sees_its_successor() {
    let mut cluster = Cluster::new(0);
    let (host, mut options) =
        (cluster.array.machine.add_host("paused", 0.0), cluster.array.options.clone());
    options.disks = Arc::new(host.clone());
    let fs = cluster.open(&options).unwrap();
    sleep(Duration::from_secs(5));
    host.set_frozen(true);
    sleep(Duration::from_secs(1));
    let (_, successor) = cluster.owner();
    sleep(Duration::from_secs(1));
    host.set_frozen(false);
    sleep(Duration::from_secs(5));
    assert!(fs.status().lease_lost && !successor.status().lease_lost);
}

#[test]
fn a_lease_that_was_released_is_taken_at_once_and_follows_the_members() {
    for_each_seed("hosts", 30, |seed| {
        let mut cluster = Cluster::new(seed);
        cluster.array.simulation.preempt(0, Duration::ZERO);
        let (_, fs) = cluster.owner();
        cluster.work(&fs);
        let added = [(); 3].map(|()| cluster.array.spare());
        fs.add(&added.each_ref().map(Disk::path)).and_then(|()| fs.wait()).unwrap();
        for number in [1, 2] {
            fs.remove(number).and_then(|()| fs.wait()).unwrap();
        }
        cluster.array.disks.splice(..2, added);
        sleep(2 * TERM);
        let (_, options) = cluster.host();
        assert!(matches!(cluster.open(&options), Err(Error::Owned(_))));
        fs.close().unwrap();
        let began = Instant::now();
        let (_, fs) = cluster.owner();
        assert!(began.elapsed() < TERM / 2 && fs.status().shared);
        fs.close().unwrap();
        cluster.finish();
    });
}

#[test]
fn a_forced_look_at_a_failed_side_of_a_mirror_does_not_unseat_the_owner() {
    let mut cluster = Cluster::of(0, 1, 1);
    let (_, fs) = cluster.owner();
    fs.degrade(2, false).unwrap();
    let (_, mut options) = cluster.host();
    (options.read_only, options.force) = (true, true);
    Fs::open(&cluster.array.paths()[1..], &options).unwrap().close().unwrap();
    let (_, options) = cluster.host();
    assert!(matches!(cluster.open(&options), Err(Error::Owned(_))));
    fs.rebuild(false).and_then(|_| fs.wait()).unwrap();
    sleep(TERM);
    cluster.work(&fs);
    fs.close().unwrap();
    cluster.finish();
}

#[test]
fn a_write_that_hangs_fails_the_unmount_and_keeps_the_lease_from_being_released() {
    let mut cluster = Cluster::of(0, 2, 1);
    let (host, fs) = cluster.owner();
    cluster.work(&fs);
    let disk = cluster.array.disks[0].clone();
    disk.inject(Fault::SlowWrite(Duration::from_secs(100)), None, 20);
    cluster.work(&fs);
    assert!(fs.close().unwrap_err().to_string().contains("a write hangs"));
    host.cut_off(&disk);
    disk.heal();
    let began = Instant::now();
    cluster.owner().1.close().unwrap();
    assert!(began.elapsed() > TERM * 3 / 4);
    sleep(Duration::from_secs(100));
    cluster.finish();
}

#[test]
fn a_member_that_dies_under_an_idle_owner_is_noticed() {
    let mut cluster = Cluster::of(0, 2, 1);
    let (_, fs) = cluster.owner();
    sleep(TERM);
    cluster.array.disks[1].inject(Fault::WriteError, None, u64::MAX);
    sleep(3 * TERM);
    let status = fs.status();
    assert!(
        status
            .events
            .iter()
            .any(|it| it.member == Some(2) && it.message.contains("cannot be renewed")),
        "{status:#?}"
    );
    assert!(!status.lease_lost);
}
