//! Joining the short gaps of a crowded store.

use super::{BLOCK, MIB, Rig, read, seeds, write};
use fastrand::Rng;
use member_fs::{Access, Caching, Condition, Handle};
use std::collections::BTreeMap;
use std::io::Result;
use std::time::Duration;

const LONG_BYTES: u64 = 2 * MIB;

type Files = BTreeMap<String, Vec<u8>>;

/// A store that was full of short files, of which every third has gone.
fn crowded(seed: u64) -> (Rig, Files) {
    let (rig, mut rng, mut files) = (Rig::new(seed, 64 * MIB), Rng::with_seed(seed), Files::new());
    rig.device().expect_long_writes(LONG_BYTES);
    while rig.free_bytes() > MIB {
        let (name, mut bytes) =
            (format!("{:03}", files.len()), vec![0; rng.usize(80..200) * BLOCK as usize]);
        rng.fill(&mut bytes);
        write(&*rig.store, &rig.create(&name), 0, &bytes, Caching::Bypass).unwrap();
        files.insert(name, bytes);
    }
    for name in files.keys().step_by(3).cloned().collect::<Vec<_>>() {
        rig.store.remove_file(&rig.store.root(), name.as_ref()).unwrap();
        files.remove(&name);
    }
    rig.store.sync_all().unwrap();
    assert!(rig.device().is_crowded().unwrap());
    (rig, files)
}

fn open(rig: &Rig, name: &str) -> Result<Handle> {
    rig.store.open_file(&rig.store.root(), name.as_ref(), Access::Write)
}

fn compact<'a>(rig: &Rig, names: impl Iterator<Item = &'a String>) -> Result<()> {
    for name in names {
        let (file, mut next) = (open(rig, name)?, Some(0));
        while let Some(from) = next {
            next = rig.device().compact_some(&file, from)?;
        }
    }
    rig.store.sync_all()
}

fn assert_holds(rig: &Rig, files: &Files, seed: u64) {
    for (name, bytes) in files {
        assert!(
            read(&*rig.store, &open(rig, name).unwrap()).unwrap() == *bytes,
            "{name}, seed {seed}"
        );
    }
    assert_eq!(rig.audit().unwrap(), 0, "seed {seed}");
}

#[test]
fn long_writes_lie_in_one_piece_each_once_the_gaps_are_joined() {
    let longest_piece = |is_compacted: bool| {
        let (rig, files) = crowded(0);
        if is_compacted {
            compact(&rig, files.keys()).unwrap();
        }
        let long = rig.create("long");
        for at in (0..3).map(|it| it * LONG_BYTES) {
            write(&*rig.store, &long, at, &vec![1; LONG_BYTES as usize], Caching::Bypass).unwrap();
        }
        assert_holds(&rig, &files, 0);
        let pieces = rig.store.extents(&long, u64::MAX).unwrap();
        pieces
            .iter()
            .filter(|it| it.bytes.end - it.bytes.start >= LONG_BYTES)
            .map(|it| it.bytes.end - it.bytes.start)
            .sum::<u64>()
    };
    assert_eq!([false, true].map(longest_piece), [0, 3 * LONG_BYTES]);
}

#[test]
fn no_file_changes_if_the_power_fails_while_they_move() {
    for seed in seeds(12) {
        let (mut rig, files) = crowded(seed);
        rig.machine.stop_after(Rng::with_seed(seed).u64(..40));
        _ = compact(&rig, files.keys());
        rig.machine.power_cycle();
        assert_eq!(rig.reopen(), Condition::Ready);
        assert_holds(&rig, &files, seed);
    }
}

#[test]
fn a_copy_that_the_device_has_lost_is_not_used() {
    let (mut rig, files) = crowded(0);
    rig.disk.inject(member_fs::sim::Fault::LostWrite, None, 1);
    assert!(compact(&rig, files.keys()).is_err());
    rig.store.sync_all().unwrap();
    assert_eq!(rig.restart(), Condition::Ready);
    assert_holds(&rig, &files, 0);
}

#[test]
fn a_file_keeps_what_is_written_to_it_while_it_moves() {
    for seed in seeds(6) {
        let _simulation = threads::Simulation::new(seed);
        let (rig, files) = crowded(seed);
        rig.machine.set_latency(Duration::from_millis(5));
        let (names, files): (Vec<_>, _) =
            (files.keys().cloned().collect(), threads::Mutex::new(files));
        for name in &names {
            threads::map("user", 2, &[true, false], |&is_writer| {
                if !is_writer {
                    return compact(&rig, [name].into_iter()).unwrap();
                }
                let new = vec![7; 40 * BLOCK as usize];
                let caching = if seed % 2 == 0 { Caching::Bypass } else { Caching::Keep };
                write(&*rig.store, &open(&rig, name).unwrap(), 0, &new, caching).unwrap();
                files.lock().get_mut(name).unwrap()[..new.len()].copy_from_slice(&new);
            });
        }
        assert_holds(&rig, &files.lock(), seed);
    }
}
