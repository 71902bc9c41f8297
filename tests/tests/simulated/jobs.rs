//! Jobs that are killed go on near where they stopped.

use crate::{KIB, MIB, assert_whole, stocked};
use std::time::Duration;
use vafs::Id;
use vafs_tests::sim::{Array, Op, Step, Trial, subfile};

/// Runs a job once in peace, and once with a kill after three quarters of its reading. What is
/// then left must be less than half of the whole.
fn resumes_after_a_kill(start: impl Fn(&mut Trial) -> vafs::Result<()>) -> Step {
    let read_bytes = |trial: &Trial| trial.array.total(|counters| counters.read_bytes);
    let started = || {
        let mut trial = Trial::new(Array::miniature(0, 2, 1));
        trial.array.options.cache_bytes = 4 * MIB;
        trial.make_file("large", 24 * MIB)?;
        (0..40).try_for_each(|number| trial.make_file(&number.to_string(), MIB / 5).map(drop))?;
        trial.close()?;
        trial.open_unread()?;
        trial.array.machine.set_latency(Duration::from_millis(200));
        let result = start(&mut trial);
        trial.expect(result).map(|()| (read_bytes(&trial), trial))
    };
    let (before, trial) = started()?;
    trial.finish_jobs()?;
    let whole = read_bytes(&trial) - before;

    let (before, mut trial) = started()?;
    while read_bytes(&trial) - before < whole * 3 / 4 {
        assert!(trial.fs().tend(), "the job ended early");
    }
    trial.crash(false);
    let before = read_bytes(&trial);
    trial.open_unread()?;
    trial.finish_jobs()?;
    let rest = read_bytes(&trial) - before;
    assert!(rest > whole / 8 && rest < whole / 2, "{rest} of {whole} bytes were left to read");
    assert_whole(trial)
}

#[test]
fn a_killed_rebuild_resumes() -> Step {
    resumes_after_a_kill(|trial| {
        trial.array.disks[1].unplug();
        trial.array.disks[1] = trial.array.spare();
        trial.fs().replace(2, &trial.array.disks[1].path(), true)
    })
}

#[test]
fn a_killed_restripe_resumes() -> Step {
    resumes_after_a_kill(|trial| {
        let added = trial.array.spare();
        trial.array.disks.push(added.clone());
        trial.fs().add(&[added.path()])
    })
}

#[test]
fn a_killed_scrub_resumes() -> Step {
    resumes_after_a_kill(|trial| trial.fs().scrub(false, &[]))
}

#[test]
fn a_file_that_lives_only_between_two_checkpoints_of_a_rebuild_leaves_no_stray() -> Step {
    for steps in 0..6 {
        let (mut trial, _) = stocked(2, 1)?;
        trial.close()?;
        trial.array.disks[0].empty();
        trial.open()?;
        trial.expect(trial.fs().rebuild(true))?;
        let brief = trial.make_file("brief", 200 * KIB)?;
        trial.commit()?;
        (0..steps).for_each(|_| _ = trial.fs().tend());
        trial.perform(Op::Unlink((Id::ROOT, "brief".into())))?;
        trial.forget(brief);
        trial.sync()?;
        assert_eq!(trial.finish_jobs()?.strays, [""; 0]);
        trial.verify_plain_trees();
    }
    Ok(())
}

#[test]
fn a_scrub_that_waits_for_a_rebuild_reports_only_its_own_work() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    let alone = trial.finish_jobs()?;
    trial.close()?;
    trial.array.disks[0].empty();
    trial.open_unread()?;
    trial.fs().pause();
    trial.expect(trial.fs().rebuild(true))?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    trial.fs().resume();
    let report = trial.finish_jobs()?;
    assert_eq!((report.objects, report.repaired), (alone.objects, 0));
    assert_whole(trial)
}

#[test]
fn a_scrub_that_was_paused_does_not_vouch_for_what_it_read_before() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 2, 1));
    (0..3).try_for_each(|number| trial.make_file(&number.to_string(), 10).map(drop))?;
    trial.make_file("large", 24 * MIB)?;
    let small = subfile(trial.make_file("small", 40 * KIB)?);
    trial.sync()?;
    trial.array.machine.set_latency(Duration::from_millis(1));
    trial.expect(trial.fs().scrub(false, &[]))?;
    while trial.fs().status().job.is_some_and(|job| job.done_bytes < 8 * MIB) {
        threads::sleep(Duration::from_millis(5));
    }
    trial.fs().pause();
    threads::sleep(Duration::from_secs(60));
    for disk in &trial.array.disks {
        disk.pages(&small).iter().rev().take(2).for_each(|(at, _)| disk.rot(&small, at + 20));
    }
    trial.fs().resume();
    assert_eq!(trial.expect(trial.fs().wait())?.lost, ["/small"]);
    Ok(())
}
