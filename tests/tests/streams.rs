//! Long writes, whose streams leave memory before their commit is durable, among failing members and crashes.
//!
//! `VAFS_RUNS=100000 cargo test --release -p vafs-tests --test streams outlives` is the long run.

use member_fs::sim::{Disk, Fault};
use std::time::Duration;
use vafs::{Id, Kind, MemberState, Rename, Trouble};
use vafs_tests::sim::{Act, Array, Op, Step, Story, Trial, for_seeds, subfile, weighted};

const WORK: [(u32, Act); 10] = [
    (40, Act::Stream),
    (5, Act::Change),
    (3, Act::Ask),
    (4, Act::Lose),
    (2, Act::Return),
    (1, Act::Replace),
    (1, Act::Snapshot),
    (1, Act::Policy),
    (1, Act::Commit),
    (2, Act::Wait),
];

fn run(seed: u64) -> Step {
    let mut story = Story::new(seed);
    story.trial.array.options.cache_bytes = weighted(&mut story.rng, &[(1, 1 << 20), (1, 2 << 20)]);
    story.trial.remount()?;
    let crashes = story.rng.bool();
    if crashes {
        let reach = 150 * story.trial.array.disks.len() as u64;
        story.trial.array.machine.stop_after(story.rng.u64(..reach));
    }
    let played = (0..story.rng.usize(4..20)).try_for_each(|_| story.play_any(&WORK));
    if crashes {
        let loses_power = story.rng.u8(..5) > 0;
        story.crash(loses_power);
        story.take_some_away();
        story.open()?;
    } else {
        played?;
        story.trial.verify()?;
    }
    story.play(Act::Mend)?;
    // A mounted array remembers a read that was slow and then failed, and a scrub would rightly rewrite those blocks.
    story.trial.remount()?;
    story.trial.verify_scrub_is_clean()?;
    story.verify_degraded()
}

#[test]
fn a_long_write_outlives_failing_members_and_crashes() {
    for_seeds("streams outlives", 400, run);
}

const CACHE_BYTES: u64 = 32 << 20;

/// A 2+1 array in the middle of a commit that has taken in more than the cache can hold, and the file that it is for.
fn in_mid_commit(seed: u64, prepare: impl FnOnce(&mut Trial) -> Step) -> Step<(Trial, Id)> {
    let mut array = Array::full_size(seed, &[512 << 20; 3], 1);
    array.options.cache_bytes = CACHE_BYTES;
    let mut trial = Trial::new(array);
    let file = trial.make(Id::ROOT, "film", Kind::File)?;
    prepare(&mut trial)?;
    trial.sync()?;
    trial.array.machine.set_latency(Duration::from_millis(1));
    trial.write(file, 0, CACHE_BYTES * 2).map(|()| (trial, file))
}

fn assert_whole(trial: Trial) -> Step {
    trial.finish_jobs().and_then(|_| vafs_tests::sim::assert_whole(trial))
}

#[test]
fn one_commit_holds_more_than_the_cache_and_can_be_read_meanwhile() -> Step {
    let logs = |trial: &Trial| -> Vec<_> {
        trial.array.disks.iter().map(|disk| disk.pages(".vafs/log".as_ref())).collect()
    };
    let mut logs_before = Vec::new();
    let (trial, _) = in_mid_commit(0, |trial| trial.sync().map(|()| logs_before = logs(trial)))?;
    assert!(logs(&trial) == logs_before, "a commit has ended");
    trial.verify()?;
    assert_whole(trial)
}

#[test]
fn a_member_whose_sync_fails_for_lack_of_space_is_caught_up() {
    for_seeds("streams lack_of_space", 1, |seed| {
        let (mut trial, file) = in_mid_commit(seed, |_| Ok(()))?;
        trial.fs().pause();
        trial.array.disks[1].inject(Fault::FullWriteback, Some(&subfile(file)), 1);
        trial.commit()?;
        assert_eq!(trial.fs().status().members[1].state, MemberState::Stale);
        trial.fs().resume();
        assert_whole(trial)
    });
}

#[test]
fn an_array_with_no_member_to_spare_keeps_its_streams_and_writes_them_again() {
    for_seeds("streams no_member_to_spare", 1, |seed| {
        let (mut trial, file) =
            in_mid_commit(seed, |trial| trial.expect(trial.fs().degrade(1, false)))?;
        trial.array.disks[1].inject(Fault::FullWriteback, Some(&subfile(file)), 1);
        trial.commit()?;
        trial.expect(trial.fs().rebuild(false))?;
        assert_whole(trial)
    });
}

/// Cuts the power of all members but not of the host, and goes on as `outlive_failed_commit`.
fn cut_power_of_enclosure(trial: Trial) -> Step<bool> {
    trial.array.disks.iter().for_each(Disk::yank);
    outlive_failed_commit(trial)
}

/// Tries to commit, mends all members, and checks that the array is whole afterwards. Returns whether it refused changes
/// for having lost streams, and so had to be opened again.
fn outlive_failed_commit(mut trial: Trial) -> Step<bool> {
    _ = trial.fs().commit();
    trial.array.disks.iter().for_each(Disk::heal);
    trial.array.disks.iter().for_each(Disk::plug);
    threads::sleep(Duration::from_secs(5));
    let has_stopped = trial.fs().status().trouble == Some(Trouble::Stopped);
    if has_stopped {
        assert!(
            trial.fs().commit().is_err() && trial.fs().close().is_err(),
            "the loss is not told"
        );
        trial.crash(false);
        trial.open()?;
    }
    assert_whole(trial).map(|()| has_stopped)
}

#[test]
fn a_file_is_not_replaced_by_a_long_write_that_all_members_have_lost() {
    for_seeds("streams not_replaced", 1, |seed| {
        let (mut trial, _) =
            in_mid_commit(seed, |trial| trial.make_file("old", 100_000).map(drop))?;
        let [film, old] = ["film", "old"].map(|name| (Id::ROOT, name.into()));
        trial.perform(Op::Rename(film, old, Rename::Replace))?;
        cut_power_of_enclosure(trial).map(|has_stopped| assert!(has_stopped))
    });
}

/// A member that comes back loses its subfiles of objects that were never committed, even if it had synced them.
#[test]
fn a_new_file_is_not_committed_without_its_streams_after_its_log_entry_has_failed() -> Step {
    let (mut trial, _) = in_mid_commit(0, |_| Ok(()))?;
    trial.sync()?;
    trial.make_file("new", CACHE_BYTES * 2)?;
    for disk in &trial.array.disks {
        disk.inject(Fault::WriteError, Some(".vafs/log".as_ref()), 1);
    }
    outlive_failed_commit(trial).map(|has_stopped| assert!(has_stopped))
}

fn in_mid_restripe(moved_bytes: u64) -> Step<Trial> {
    let mut array = Array::full_size(0, &[512 << 20; 3], 1);
    array.options.cache_bytes = 4 * CACHE_BYTES;
    let mut trial = Trial::new(array);
    trial.make_file("film", 3 * CACHE_BYTES)?;
    trial.sync()?;
    trial.array.machine.set_latency(Duration::from_millis(1));
    let (new, disks) = (trial.array.spare(), &mut trial.array.disks);
    disks.push(new.clone());
    trial.expect(trial.fs().add(&[new.path()]))?;
    while new.counters().written_bytes < moved_bytes {
        threads::sleep(Duration::from_millis(1));
    }
    Ok(trial)
}

#[test]
fn a_restripe_loses_nothing_if_all_members_lose_what_it_has_moved() -> Step {
    for moved_mib in [16, 20, 12, 24, 8] {
        if cut_power_of_enclosure(in_mid_restripe(moved_mib << 20)?)? {
            return Ok(());
        }
    }
    panic!("no cut came after streams had left memory");
}
