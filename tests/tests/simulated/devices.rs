//! What only a member on a bare device can suffer.

use crate::{KIB, MIB, assert_whole, for_seeds, states};
use fastrand::Rng;
use member_fs::sim::{Disk, Fault};
use std::ops::Range;
use std::time::Duration;
use vafs::{Id, Kind, MemberState};
use vafs_tests::sim::{Act, Array, BLOCK_BYTES, Members, Step, Story, Trial};

const JOURNAL: Range<u64> = MIB..2 * MIB;
const FIRST_TABLE: u64 = 8 * MIB;

fn on_devices(seed: u64) -> Step<Trial> {
    let mut trial = Trial::new(Array::miniature_of(Members::Devices, seed, 2, 1));
    trial.make_file("first", 100 * KIB)?;
    trial.remount().map(|()| trial)
}

/// Changes the array and cuts the power. These disks then lack the change, but for the superblock.
fn forget_a_change(trial: &mut Trial, disks: &[Disk]) -> Step {
    trial.sync()?;
    let journal = |disk: &Disk| disk.bytes(JOURNAL.start, (JOURNAL.end - JOURNAL.start) as usize);
    let old: Vec<_> = disks.iter().map(journal).collect();
    trial.make(Id::ROOT, "directory", Kind::Directory)?;
    trial.sync()?;
    trial.crash(true);
    disks.iter().zip(old).for_each(|(disk, old)| disk.overwrite(JOURNAL.start, &old));
    Ok(())
}

fn reports_lost_writes(trial: &Trial) -> usize {
    trial.fs().status().events.iter().filter(|it| it.message.contains("has lost writes")).count()
}

#[test]
fn a_device_that_has_lost_what_it_acknowledged_is_not_believed() {
    for_seeds("simulated", 3, |seed| {
        let mut trial = on_devices(seed)?;
        let disk = trial.array.disks[seed as usize % 3].clone();
        forget_a_change(&mut trial, &[disk])?;
        trial.open()?;
        assert_eq!(reports_lost_writes(&trial), 1);
        trial.finish_jobs()?;
        trial.sync()?;
        trial.verify_plain_trees();
        trial.verify_scrub_is_clean()?;
        assert_whole(trial)
    });
}

#[test]
fn more_such_devices_than_the_parity_are_mended_from_the_rest() {
    for_seeds("simulated", 3, |seed| {
        let mut trial = on_devices(seed)?;
        let disks = trial.array.disks[..2].to_vec();
        forget_a_change(&mut trial, &disks)?;
        trial.open()?;
        assert_eq!((reports_lost_writes(&trial), trial.fs().status().read_only), (2, None));
        trial.finish_jobs()?;
        trial.sync()?;
        assert_whole(trial)
    });
}

#[test]
fn a_rebuild_gets_back_the_room_that_a_bad_table_hides() {
    for_seeds("simulated", 3, |seed| {
        let mut trial = on_devices(seed)?;
        trial.close()?;
        let disk = trial.array.disks[0].clone();
        disk.overwrite(FIRST_TABLE, &[0xa5; BLOCK_BYTES as usize]);
        disk.unplug();
        trial.open()?;
        trial.make_file("second", 200 * KIB)?;
        trial.sync()?;
        disk.plug();
        trial.expect(trial.fs().rebuild(false))?;
        trial.finish_jobs()?;
        assert_eq!(states(&trial), [MemberState::Ok; 3]);
        assert_whole(trial)
    });
}

#[test]
fn a_slow_device_is_let_go_when_the_array_closes() {
    for_seeds("simulated", 12, |seed| {
        let mut trial = on_devices(seed)?;
        trial.close()?;
        trial.array.options.read_only = true;
        trial.open_unread()?;
        trial.array.disks[seed as usize % 3].inject(Fault::Delay(Duration::from_secs(2)), None, 2);
        trial.verify()?;
        trial.close()?;
        trial.array.options.read_only = false;
        trial.open()
    });
}

#[test]
fn a_scrub_mends_a_device_whose_blocks_are_as_they_once_were() {
    for_seeds("simulated", 40, |seed| {
        let (mut story, mut rng) = (Story::on(Members::Devices, seed), Rng::with_seed(seed));
        let work = |story: &mut Story| {
            (0..20).try_for_each(|_| story.play(Act::Change)).and_then(|()| story.trial.close())
        };
        let disk = story.trial.array.disks[0].clone();
        if story.trial.fs().status().parity == 0 {
            return Ok(());
        }
        work(&mut story)?;
        let offsets = disk
            .written_offsets()
            .into_iter()
            .filter(|at| (FIRST_TABLE..FIRST_TABLE + 2 * MIB).contains(at));
        let mut old: Vec<_> =
            offsets.map(|at| (at, disk.bytes(at, BLOCK_BYTES as usize))).collect();
        story.trial.open()?;
        work(&mut story)?;
        old.retain(|(at, bytes)| disk.bytes(*at, bytes.len()) != *bytes);
        let count = rng.usize(1..6);
        rng.choose_multiple(old, count).iter().for_each(|(at, bytes)| disk.overwrite(*at, bytes));
        let mut trial = story.trial;
        trial.open_unread()?;
        trial.scrub(false)?;
        trial.expect(trial.fs().rebuild(true))?;
        trial.finish_jobs()?;
        trial.sync()?;
        assert_eq!(disk.faults(), Some(0));
        assert_whole(trial)
    });
}

#[test]
fn a_scrub_compacts_crowded_devices_and_a_dry_run_does_not() -> Step {
    let mut trial = Trial::new(Array::full_size_of(Members::Devices, 0, &[96 * MIB; 3], 1));
    // The first step of a job is a gentle one, and does not compact.
    (0..64).try_for_each(|it| trial.make_file(&format!("early {it}"), 0).map(drop))?;
    let mut names = Vec::new();
    while trial.fs().capacity().free_bytes > 8 * MIB {
        names.push(names.len().to_string());
        trial
            .make_file(&names[names.len() - 1], 5 * MIB)
            .and_then(|id| trial.sync().map(|()| trial.forget(id)))?;
    }
    for name in names.iter().step_by(2) {
        trial.perform(vafs_tests::sim::Op::Unlink((vafs::Id::ROOT, name.into())))?;
    }
    trial.sync()?;
    // A scrub does not compact while programs are busy.
    threads::sleep(Duration::from_secs(10));
    for is_dry_run in [true, false] {
        let before_bytes = trial.array.total(|it| it.written_bytes);
        assert_eq!(trial.scrub(is_dry_run)?, 0);
        assert_eq!(trial.array.total(|it| it.written_bytes) - before_bytes > 6 * MIB, !is_dry_run);
    }
    assert_whole(trial)
}
