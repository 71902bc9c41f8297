//! Replacing a disk that still works.

use crate::{KIB, assert_whole, find_block, for_seeds, states, stocked};
use member_fs::sim::{Disk, Fault, Flaw};
use std::time::Duration;
use vafs::{Id, JobKind, MemberState, State};
use vafs_tests::sim::{Act, Op, Step, Story, Trial, subfile};

/// Holds the job, and returns the old disk.
fn begin_replacing(trial: &mut Trial, index: usize) -> Step<Disk> {
    let new = trial.array.spare();
    trial.fs().pause();
    trial.expect(trial.fs().replace(index as u8 + 1, &new.path(), true))?;
    Ok(std::mem::replace(&mut trial.array.disks[index], new))
}

#[test]
fn rot_on_another_member_costs_nothing_and_the_old_disk_is_not_written() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let (rotten, at) = find_block(&trial, large, 40);
    let index = trial.array.disks.iter().position(|it| it.path() != rotten.path()).unwrap();
    rotten.rot(&subfile(large), at);
    let old = begin_replacing(&mut trial, index)?;
    let changes = old.counters().changes;
    assert_eq!((trial.fs().status().state, trial.fs().status().can_lose), (State::Healthy, 1));
    trial.make_file("meanwhile", 100 * KIB)?;
    trial.fs().resume();
    trial.finish_jobs()?;
    assert_eq!(
        (old.counters().changes, &trial.fs().status().members[index].replaces),
        (changes, &None)
    );
    old.unplug();
    trial.scrub(false)?;
    assert_whole(trial)
}

#[test]
fn another_member_may_die_meanwhile_also_across_a_power_cut() {
    for_seeds("simulated replacing", 150, |seed| {
        let mut story = Story::new(seed);
        let work = |story: &mut Story| {
            (0..20).try_for_each(|_| {
                story.play_any(&[(8, Act::Change), (1, Act::Snapshot), (2, Act::Commit)])
            })
        };
        work(&mut story)?;
        story.play(Act::Mend)?;
        let (parity, count) =
            (usize::from(story.trial.fs().status().parity), story.trial.array.disks.len());
        if parity == 0 {
            return Ok(());
        }
        let chosen = story.rng.choose_multiple(0..count, parity + 1);
        let old = begin_replacing(&mut story.trial, chosen[0])?;
        work(&mut story)?;
        chosen[1..].iter().for_each(|&index| story.trial.array.disks[index].yank());
        work(&mut story)?;
        story.trial.commit()?;
        story.trial.crash(true);
        story.open_cold()?;
        story.trial.verify()?;
        _ = story.await_jobs();
        assert_eq!(states(&story.trial)[chosen[0]], MemberState::Ok);
        old.unplug();
        story.trial.close()?;
        story.open_cold()?;
        story.trial.verify()
    });
}

#[test]
fn the_old_disk_stays_until_what_it_could_not_give_has_been_written_to_the_new() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let (_, at) = find_block(&trial, large, 40);
    trial.close()?;
    for disk in &trial.array.disks[..2] {
        disk.spoil_in(&subfile(large), at, Flaw::LASTING);
        disk.drop_caches();
    }
    trial.open_unread()?;
    let old = begin_replacing(&mut trial, 0)?;
    trial.fs().resume();
    assert_eq!(trial.fs().wait().unwrap().lost, ["/large"]);
    assert_eq!(trial.fs().status().members[0].io_errors, 0, "the new disk is blamed");
    old.mend_sectors();
    trial.expect(trial.fs().scrub(true, &[]).and_then(|()| trial.fs().wait()))?;
    threads::sleep(Duration::from_secs(5));
    assert!(trial.fs().status().members[0].replaces.is_some());
    trial.scrub(false)?;
    assert_eq!(trial.fs().status().members[0].replaces, None);
    old.unplug();
    assert_whole(trial)
}

#[test]
fn the_originals_behind_the_substitutes_of_the_old_disk_are_read_too() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let (_, at) = find_block(&trial, large, 40);
    trial.array.disks[0].spoil_inode(&subfile(large), Flaw::LASTING);
    trial.write(large, 600 * KIB, 256 * KIB)?;
    trial.close()?;
    trial.array.disks[0].mend_sectors();
    trial.array.disks[1].rot(&subfile(large), at);
    trial.open_unread()?;
    begin_replacing(&mut trial, 0)?;
    trial.fs().resume();
    trial.finish_jobs()?;
    trial.scrub(false)?;
    assert_whole(trial)
}

#[test]
fn parity_stands_in_when_the_old_disk_dies() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    begin_replacing(&mut trial, 0)?.yank();
    trial.fs().resume();
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn cancel_goes_back_to_the_old_disk_even_if_the_new_one_has_died() -> Step {
    for dies in [false, true] {
        let (mut trial, large) = stocked(2, 1)?;
        let old = begin_replacing(&mut trial, 0)?;
        trial.write(large, 100 * KIB, 50 * KIB)?;
        trial.make(Id::ROOT, "meanwhile", vafs::Kind::Directory)?;
        trial.sync()?;
        let new = std::mem::replace(&mut trial.array.disks[0], old);
        dies.then(|| new.yank());
        assert_eq!(trial.expect(trial.fs().cancel())?, Some(JobKind::Rebuild));
        trial.finish_jobs()?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_rebuild_inherits_neither_the_limit_nor_the_pause_of_a_scrub() -> Step {
    for pauses in [false, true] {
        let (mut trial, large) = stocked(2, 1)?;
        trial.fs().limit(Some(1));
        trial.expect(trial.fs().scrub(false, &[]))?;
        threads::sleep(Duration::from_secs(5));
        pauses.then(|| trial.fs().pause());
        trial.array.disks[0].unplug();
        trial.write(large, 0, 300 * KIB)?;
        trial.sync()?;
        trial.array.disks[0].plug();
        threads::sleep(Duration::from_secs(30));
        assert_eq!(states(&trial), [MemberState::Ok; 3]);
        let job = trial.fs().status().job.unwrap();
        assert_eq!((job.kind, job.limit_bytes, job.paused), (JobKind::Scrub, Some(1), pauses));
    }
    Ok(())
}

#[test]
fn a_member_that_drops_out_while_a_dead_one_is_replaced_comes_back_as_it_was() -> Step {
    const CALL: Duration = Duration::from_millis(10);
    for calls in 0.. {
        let (mut trial, _) = stocked(2, 1)?;
        trial.expect(trial.fs().degrade(1, false))?;
        let (new, other) = (trial.array.spare(), trial.array.disks[2].clone());
        new.inject(Fault::Delay(CALL), None, u64::MAX);
        let own = other.clone();
        let unplug = move || {
            threads::sleep(CALL * calls + CALL / 2);
            own.unplug();
        };
        let unplugging = threads::spawn("unplug", unplug).unwrap();
        _ = trial.fs().replace(1, &new.path(), true);
        let was_in_time = !other.is_plugged();
        unplugging.join();
        trial.crash(false);
        new.heal();
        other.plug();
        trial.array.disks[0] = new;
        trial.open()?;
        assert_eq!(trial.fs().status().read_only, None, "after {calls} calls");
        if !was_in_time {
            break;
        }
    }
    Ok(())
}

#[test]
fn a_file_that_was_deleted_long_ago_does_not_keep_an_old_disk_in_use() -> Step {
    let (mut trial, _) = stocked(1, 1)?;
    trial.perform(Op::Unlink((Id::ROOT, "small".into())))?;
    trial.expect(trial.fs().degrade(1, false))?;
    trial.close()?;
    // Without its list of subfiles, a rebuild takes every id for a file that cannot be read.
    let disk = trial.array.disks[1].clone();
    disk.spoil_inode(".vafs/objects/0".as_ref(), Flaw::LASTING);
    trial.array.disks[0].unplug();
    trial.open_unread()?;
    begin_replacing(&mut trial, 0)?;
    trial.fs().resume();
    assert!(!trial.fs().wait().unwrap().lost.is_empty());
    begin_replacing(&mut trial, 0)?;
    disk.mend_sectors();
    trial.fs().resume();
    _ = trial.fs().wait();
    trial.scrub(false)?;
    assert_eq!(trial.fs().status().members[0].replaces, None);
    assert_whole(trial)
}
