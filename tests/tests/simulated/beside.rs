//! Checkpoints that run beside commits, and an `fsync` beside another file's long write.

use crate::{KIB, MIB, assert_whole, choices, for_seeds, states, stock};
use member_fs::sim::{Disk, Fault, Flaw, Machine};
use std::time::Duration;
use vafs::{Fs, Id, Kind, MemberState, New, Rename, State};
use vafs_tests::sim::{Array, BLOCK_BYTES, Op, Step, Trial, noise, subfile};

const LOG: &str = ".vafs/log";
/// Long enough for an idle array to begin a checkpoint.
const QUIET: Duration = Duration::from_millis(2100);
const SLOW_WRITE: Duration = Duration::from_secs(4);

/// Whether a member's superblock has the incompatible feature of a log that has moved.
fn has_moved_log(disk: &Disk) -> bool {
    disk.pages(".vafs/superblock.0".as_ref())[0].1[9] & 2 != 0
}

/// Has an idle array begin a checkpoint that gets stuck for a while, in a write to `file`.
fn begin_slow_checkpoint(trial: &mut Trial, file: Id) -> Step {
    trial.commit()?;
    for disk in &trial.array.disks {
        disk.inject(Fault::SlowWrite(SLOW_WRITE), Some(&subfile(file)), 1);
    }
    threads::sleep(QUIET);
    assert!(trial.array.disks.iter().any(|disk| disk.counters().faults > 0), "none has begun");
    Ok(())
}

/// An array whose last checkpoint has left entries in the log.
fn with_moved_log(seed: u64) -> Step<Trial> {
    let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
    trial.write(large, 0, 100)?;
    begin_slow_checkpoint(&mut trial, large)?;
    for name in ["first", "second"] {
        trial.make_file(name, 100).and_then(|_| trial.commit())?;
    }
    while !trial.array.disks.iter().all(has_moved_log) {
        assert!(
            trial.array.disks[0].walk().iter().all(|it| !it.0.ends_with("second")),
            "it was waited for"
        );
        threads::sleep(Duration::from_millis(50));
    }
    Ok(trial)
}

/// Has another program take all the space on a member, after its reserve is gone.
fn fill_up(disk: &Disk) {
    disk.delete(".vafs/reserve".as_ref());
    disk.leave_free(0);
}

fn assert_outlives_power_cut(mut trial: Trial) -> Step {
    trial.crash(true);
    choices(3, 1).iter().for_each(|absent| trial.verify_without(absent));
    trial.open()?;
    assert!(!trial.array.disks.iter().any(has_moved_log), "an older release cannot open it");
    trial.verify_plain_trees();
    assert_whole(trial)
}

#[test]
fn what_is_committed_during_a_checkpoint_outlives_it() {
    for_seeds("simulated committed_during", 3, |seed| {
        let mut trial = with_moved_log(seed)?;
        trial.make_file("third", 100).and_then(|_| trial.commit())?;
        assert_outlives_power_cut(trial)
    });
}

/// Enough rounds for the log to start again from its front several times, and to meet the entries that it has kept.
#[test]
fn the_log_goes_round_while_commits_never_pause() {
    for_seeds("simulated goes_round", 60, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        let mut rng = fastrand::Rng::with_seed(seed);
        for disk in &trial.array.disks {
            disk.inject(
                Fault::SlowWrite(Duration::from_millis(3)),
                Some(&subfile(large)),
                u64::MAX,
            );
        }
        trial.array.machine.set_latency(Duration::from_millis(1));

        for _ in 0..rng.u8(20..120) {
            let len_bytes = if rng.u8(..12) == 0 { rng.u64(1..250 * KIB) } else { 100 };
            trial.write(large, rng.u64(..300 * KIB), len_bytes).and_then(|()| trial.commit())?;
        }
        assert_outlives_power_cut(trial)
    });
}

#[test]
fn an_entry_goes_past_those_that_a_full_array_cannot_checkpoint() {
    for_seeds("simulated goes_past", 10, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        let (disks, mut rng) = (trial.array.disks.clone(), fastrand::Rng::with_seed(seed));
        trial.array.machine.set_latency(Duration::from_millis(1));
        let mut overwrite = |trial: &mut Trial| {
            trial.write(large, rng.u64(..500 * KIB), 100).and_then(|()| trial.commit())
        };
        let front = || disks.iter().map(|it| it.pages(LOG.as_ref()).remove(0)).collect::<Vec<_>>();
        overwrite(&mut trial)?;
        let first_front = front();
        while front() == first_front || !has_moved_log(&disks[0]) {
            overwrite(&mut trial)?;
        }
        trial.make_file("homeless", 100).and_then(|_| trial.commit())?;
        disks.iter().for_each(fill_up);
        for _ in 0..22 {
            let len_bytes = trial.expected(large).len() as u64;
            trial.set_len(large, len_bytes - 100).and_then(|()| trial.commit())?;
        }
        trial.array.machine.stop_after(0);
        disks.iter().for_each(|disk| disk.leave_free(100 * MIB));
        assert_outlives_power_cut(trial)
    });
}

#[test]
fn a_stream_waits_for_a_checkpoint_that_cuts_its_file_short() {
    for_seeds("simulated cuts_its_file", 3, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        trial.set_len(large, 0)?;
        begin_slow_checkpoint(&mut trial, large)?;
        trial.write(large, 0, MIB)?;
        trial.commit().and_then(|()| trial.remount())?;
        assert_whole(trial)
    });
}

#[test]
fn a_checkpoint_fails_if_a_commit_has_heard_of_its_lost_writes() {
    for_seeds("simulated has_heard", 3, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        let last = trial.make_file("last", 20 * KIB)?;
        trial.sync()?;
        [large, last].into_iter().try_for_each(|file| trial.write(file, 0, 20 * KIB))?;
        begin_slow_checkpoint(&mut trial, last)?;
        trial.array.disks[0].inject(Fault::FullWriteback, Some(&subfile(large)), 1);
        trial.write(large, 600 * KIB, 200 * KIB).and_then(|()| trial.commit())?;
        trial.sync()?;
        assert_outlives_power_cut(trial)
    });
}

#[test]
fn a_checkpoint_keeps_the_log_if_one_member_is_full_and_another_drops_out_in_its_sync() {
    for_seeds("simulated drops_out_in_its_sync", 1, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        trial.write(large, 600 * KIB, 24 * KIB).and_then(|()| trial.commit())?;
        let disks = trial.array.disks.clone();
        fill_up(&disks[0]);
        disks[1].inject(Fault::FailedWriteback, None, 1);
        assert!(trial.fs().sync().is_err());
        disks[1].yank();
        disks[1].plug();
        disks[0].leave_free(100 * MIB);
        trial.expect(trial.fs().rebuild(false))?;
        trial.finish_jobs()?;
        assert_whole(trial)
    });
}

#[test]
fn a_commit_and_a_checkpoint_that_meet_the_same_trouble_fail_no_member() {
    for_seeds("simulated same_trouble", 300, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        let (disk, mut rng) = (trial.array.disks[0].clone(), fastrand::Rng::with_seed(seed));
        trial.make_file("new", 100)?;
        // This is enough to begin a checkpoint, whose thread runs only once this one waits.
        for offset_kib in [0, 60, 120, 180, 240] {
            trial.write(large, offset_kib * KIB, 60 * KIB)?;
        }
        trial.commit()?;
        match seed % 2 {
            0 => disk.leave_free(0),
            _ => disk.spoil_inode(&subfile(large), Flaw::LASTING),
        }
        trial.array.machine.set_latency(Duration::from_millis(1));
        trial.array.simulation.preempt(4, Duration::from_millis(rng.u64(..8)));
        trial.write(large, 600 * KIB, 100 * KIB).and_then(|()| trial.sync())?;
        assert!(
            states(&trial).iter().all(|&it| it == MemberState::Ok),
            "{:?}",
            trial.fs().status()
        );
        trial.verify()
    });
}

#[test]
fn a_commit_may_wait_behind_the_long_sync_of_a_checkpoint() -> Step {
    let (mut trial, large) = stock(Array::miniature(0, 2, 1))?;
    let (disks, deadline) = (trial.array.disks.clone(), trial.array.options.deadline);
    trial.write(large, 0, 100).and_then(|()| trial.commit())?;
    disks.iter().for_each(|disk| disk.inject(Fault::Delay(deadline * 3), Some("".as_ref()), 1));
    threads::sleep(QUIET);
    disks
        .iter()
        .for_each(|disk| disk.inject(Fault::SlowWrite(deadline * 2), Some(LOG.as_ref()), 1));
    trial.write(large, 0, 100).and_then(|()| trial.commit())?;
    disks.iter().for_each(Disk::heal);
    assert_eq!(states(&trial), [MemberState::Ok; 3]);
    Ok(())
}

#[test]
fn the_plain_tree_follows_a_directory_that_moves_during_a_checkpoint() {
    for_seeds("simulated moves_during", 3, |seed| {
        let (mut trial, large) = stock(Array::miniature(seed, 2, 1))?;
        let old = trial.make(Id::ROOT, "old", Kind::Directory)?;
        trial.sync()?;
        trial.make(old, "file", Kind::File)?;
        trial.write(large, 0, 100)?;
        begin_slow_checkpoint(&mut trial, large)?;
        let [from, to] = ["old", "new"].map(|name| (Id::ROOT, name.into()));
        trial.perform(Op::Rename(from, to, Rename::Replace)).and_then(|_| trial.commit())?;
        trial.sync()?;
        trial.verify_plain_trees();
        trial.verify_scrub_is_clean()
    });
}

#[test]
fn entries_that_a_checkpoint_has_left_are_not_dropped_without_force() {
    for_seeds("simulated has_left_are_not", 1, lose_an_entry_of_a_closed_stretch);
}

fn lose_an_entry_of_a_closed_stretch(seed: u64) -> Step {
    let mut trial = with_moved_log(seed)?;
    trial.crash(true);
    let name = b"second".as_slice();
    for disk in &trial.array.disks {
        let has_name = |it: &(u64, Vec<u8>)| it.1.windows(name.len()).any(|it| it == name);
        for (at, _) in disk.pages(LOG.as_ref()).into_iter().filter(has_name) {
            disk.overwrite_in(LOG.as_ref(), at, &[0; BLOCK_BYTES as usize]);
        }
    }
    let names =
        |fs: &Fs| ["first", "second", "third"].map(|it| fs.lookup(Id::ROOT, it.as_ref()).is_ok());
    let fs = trial.array.open().unwrap();
    assert!(fs.status().read_only.is_some_and(|why| why.contains("--force")));
    assert_eq!(names(&fs), [true, false, false]);
    drop(fs);
    trial.array.options.force = true;
    let fs = trial.array.open().unwrap();
    make(&fs, "third");
    fs.commit().unwrap();
    drop(fs);
    trial.array.options.force = false;
    assert_eq!(names(&trial.array.open().unwrap()), [true, false, true]);
    Ok(())
}

fn make(fs: &Fs, name: &str) -> Id {
    fs.make(Id::ROOT, name.as_ref(), &New::new(Kind::File, 0o644)).unwrap().id
}

/// Opens a 2+2 array of slow disks, and writes a film until that is refused or has 256 MiB. Once that is well under way, a
/// note is written and `meanwhile` is called with its id. Returns the array, and the film's id and length in MiB.
fn beside_a_film(
    seed: u64,
    meanwhile: impl Fn(&Machine, &[Disk], &Fs, Id) + Sync,
) -> (Array, Fs, Id, u64) {
    let array = Array::full_size(seed, &[1024 * MIB; 4], 2);
    let fs = array.open().unwrap();
    let (film, note) = (make(&fs, "film"), make(&fs, "note"));
    fs.sync().unwrap();
    for disk in &array.disks {
        disk.inject(Fault::SlowWrite(Duration::from_millis(40)), Some(&subfile(film)), u64::MAX);
    }
    let write = |mib: &u64| fs.write(film, mib * MIB, noise(*mib, MIB as usize)).is_ok();
    let (machine, disks) = (array.machine.clone(), array.disks.clone());
    let lens = threads::map("program", 2, &[true, false], |&is_film| {
        if is_film {
            return (0..256).take_while(write).count() as u64;
        }
        threads::sleep(Duration::from_millis(200));
        fs.write(note, 0, b"saved").unwrap();
        meanwhile(&machine, &disks, &fs, note);
        0
    });
    (array, fs, film, lens[0])
}

/// Returns the film's length in MiB.
fn verify_film(fs: &Fs, film: Id) -> u64 {
    let (mibs, mut piece) = (fs.attr(film).unwrap().size_bytes / MIB, vec![0; MIB as usize]);
    for mib in 0..mibs {
        assert_eq!(fs.read(film, mib * MIB, &mut piece).unwrap(), piece.len());
        assert!(piece == noise(mib, piece.len()), "at {mib} MiB");
    }
    mibs
}

#[test]
fn an_fsync_is_durable_without_the_long_write_beside_it() {
    let (array, fs, film, written_mib) = beside_a_film(0, |machine, _, fs, note| {
        fs.commit_for(note).unwrap();
        machine.stop_after(0);
    });
    drop(fs);
    array.machine.power_cycle();
    let fs = array.open().unwrap();
    assert_eq!(fs.lookup(Id::ROOT, "note".as_ref()).unwrap().size_bytes, 5);
    assert!(written_mib >= 32);
    assert_eq!(verify_film(&fs, film), 0);
}

#[test]
fn a_long_write_is_durable_as_far_as_it_was_when_its_file_was_renamed() {
    for_seeds("simulated was_renamed", 1, |seed| {
        let renamed_bytes = std::sync::OnceLock::new();
        let (array, fs, film, _) = beside_a_film(seed, |machine, _, fs, note| {
            renamed_bytes.set(fs.lookup(Id::ROOT, "film".as_ref()).unwrap().size_bytes).unwrap();
            fs.rename(Id::ROOT, "film".as_ref(), Id::ROOT, "done".as_ref(), Rename::Replace)
                .unwrap();
            fs.commit_for(note).unwrap();
            machine.stop_after(0);
        });
        drop(fs);
        array.machine.power_cycle();
        let fs = array.open().unwrap();
        assert_eq!(fs.lookup(Id::ROOT, "done".as_ref()).unwrap().id, film);
        assert!(verify_film(&fs, film) * MIB >= renamed_bytes.into_inner().unwrap().max(1));
        Ok(())
    });
}

#[test]
fn a_member_is_caught_up_on_a_long_write_that_failed_after_a_side_entry() {
    for_seeds("simulated after_a_side_entry", 1, |seed| {
        let (array, fs, film, written_mib) = beside_a_film(seed, |_, disks, fs, note| {
            disks.iter().for_each(|disk| disk.leave_free(0));
            fs.commit_for(note).unwrap();
        });
        assert!(fs.commit().is_err());
        array.disks[0].yank();
        array.disks.iter().for_each(|disk| disk.leave_free(512 * MIB));
        fs.sync().unwrap();
        array.disks[0].plug();
        fs.rebuild(false).and_then(|_| fs.wait()).unwrap();
        assert_eq!(fs.status().state, State::Healthy);
        fs.close().unwrap();
        drop(fs);
        array.disks[1..3].iter().for_each(Disk::unplug);
        assert_eq!(verify_film(&array.open().unwrap(), film), written_mib);
        Ok(())
    });
}
