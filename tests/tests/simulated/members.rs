//! Members that hang, err, vanish and return while the array is in use.

use crate::{KIB, assert_whole, states, stocked};
use member_fs::sim::{Disk, Fault};
use rustix::io::Errno;
use std::time::Duration;
use vafs::{Id, MemberState};
use vafs_tests::sim::{BLOCK_BYTES, Step, Trial, noise, write_all};

/// A 2+1 array with this deadline and nothing in its cache.
fn with_deadline(deadline: Duration) -> Step<(Trial, Id)> {
    let (mut trial, large) = stocked(2, 1)?;
    trial.array.options.deadline = deadline;
    trial.remount().map(|()| (trial, large))
}

/// Opens the array again without looking at anything, so that its cache stays empty.
fn cold(trial: &mut Trial) -> Step {
    trial.close()?;
    trial.open_unread()
}

#[test]
fn reads_go_round_a_hung_member_long_before_its_deadline() -> Step {
    for index in 0..3 {
        let (mut trial, _) = with_deadline(Duration::from_secs(3600))?;
        cold(&mut trial)?;
        trial.array.disks[index].hang();
        trial.verify()?;
        assert_eq!(states(&trial), [MemberState::Ok; 3]);
        trial.array.disks[index].heal();
    }
    Ok(())
}

#[test]
fn a_hung_member_is_failed_at_its_deadline_and_writes_go_on() -> Step {
    let (mut trial, large) = with_deadline(Duration::from_secs(2))?;
    trial.array.disks[1].hang();
    trial.write(large, 10 * KIB, 200 * KIB)?;
    trial.sync()?;
    assert_eq!(states(&trial), [MemberState::Ok, MemberState::Failed, MemberState::Ok]);
    trial.verify()?;
    trial.crash(true);
    trial.array.disks[1].heal();

    trial.open()?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_member_that_takes_a_third_of_its_deadline_to_spin_up_is_not_failed() -> Step {
    let (mut trial, large) = with_deadline(Duration::from_secs(9))?;
    trial.array.disks[1].inject(Fault::Delay(Duration::from_secs(3)), None, 1);
    trial.write(large, 10 * KIB, 200 * KIB)?;
    trial.sync()?;
    assert_eq!(trial.array.disks[1].counters().faults, 1);
    assert_whole(trial)
}

/// Strikes a member while other threads write and read, none of which may notice.
fn under_load(strike: impl Fn(&Disk) + Sync) -> Step {
    const ROUNDS: u64 = 40;
    let (mut trial, _) = with_deadline(Duration::from_secs(30))?;
    trial.array.simulation.preempt(10, Duration::from_millis(20));
    let (fs, struck) = (trial.fs(), &trial.array.disks[0]);
    let load = |&worker: &u64| {
        let new = vafs::New::new(vafs::Kind::File, 0o600);
        let file = fs.make_unnamed(Id::ROOT, &new).unwrap().id;
        for round in 0..ROUNDS {
            if (worker, round) == (0, ROUNDS / 2) {
                strike(struck);
            }
            let (at, bytes) = (round % 7 * 30_000, noise(worker * ROUNDS + round, 50_000));
            write_all(fs, file, at, bytes).unwrap();
            if round % 3 == 0 { fs.sync() } else { fs.commit() }.unwrap();
            let mut found = vec![0; bytes.len()];
            assert!(fs.read(file, at, &mut found).unwrap() == bytes.len() && found == bytes);
        }
    };
    threads::map("program", 3, &[0, 1, 2], load);
    trial.make_file("later", 100 * KIB)?;
    trial.sync()?;
    assert_ne!(states(&trial)[0], MemberState::Ok);
    trial.verify()?;
    trial.remount()
}

#[test]
fn programs_do_not_notice_a_member_that_starts_to_return_eio() -> Step {
    under_load(|disk| disk.inject(Fault::Error, None, u64::MAX))
}

#[test]
fn programs_do_not_notice_a_member_that_is_pulled_out() -> Step {
    under_load(Disk::yank)
}

#[test]
fn a_second_loss_during_catch_up_gives_right_bytes_or_eio_until_it_returns() -> Step {
    for steps in 1..8 {
        let (mut trial, large) = stocked(2, 1)?;
        let disks = trial.array.disks.clone();
        disks[0].unplug();
        trial.write(large, 100 * KIB, 400 * KIB)?;
        trial.close()?;
        disks[0].plug();
        trial.open_unread()?;
        trial.hold(large)?;
        (0..steps).for_each(|_| _ = trial.fs().tend());
        disks[1].unplug();
        let blocks = (0..).step_by(BLOCK_BYTES as usize);
        for (at, expected) in blocks.zip(trial.expected(large).chunks(BLOCK_BYTES as usize)) {
            let mut found = vec![0; expected.len()];
            match trial.fs().read(large, at, &mut found) {
                Ok(len) => assert!(found[..len] == *expected, "old bytes at {at}"),
                Err(error) => assert_eq!(error.errno(), Errno::IO.raw_os_error()),
            }
        }
        while trial.fs().tend() && trial.fs().status().read_only.is_none() {}
        disks[1].plug();
        trial.finish_jobs()?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn changes_stop_while_too_many_members_are_gone_and_nothing_committed_is_lost() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.write(large, 0, 30 * KIB)?;
    trial.commit()?;
    trial.write(large, 300 * KIB, 30 * KIB)?;
    trial.array.disks[..2].iter().for_each(Disk::yank);
    let errno = |result: vafs::Result<()>| result.map_err(|error| error.errno());
    assert_eq!(errno(trial.fs().commit()), Err(Errno::IO.raw_os_error()));
    assert_eq!(errno(write_all(trial.fs(), large, 0, b"refused")), Err(Errno::IO.raw_os_error()));
    assert_eq!(trial.fs().status().state, vafs::State::Failed);
    trial.array.disks.iter().for_each(Disk::plug);
    trial.finish_jobs()?;
    trial.write(large, 500 * KIB, 30 * KIB)?;
    trial.sync()?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_member_put_back_from_a_backup_serves_no_old_data() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let backup = trial.array.disks[0].backup();
    trial.write(large, 0, 600 * KIB)?;
    trial.make_file("newer than the backup", 100)?;
    trial.close()?;
    trial.array.disks[0].restore(&backup);
    trial.open()?;
    assert_eq!(trial.fs().status().can_lose, 0);
    trial.finish_jobs()?;
    trial.verify_plain_trees();
    assert_whole(trial)
}

#[test]
fn a_member_that_waits_to_be_admitted_is_not_blamed_for_what_it_missed() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.sync()?;
    trial.array.disks[1].unplug();
    trial.write(large, 2000 * KIB, 300 * KIB)?;
    trial.commit()?;
    trial.crash(false);
    trial.array.disks[1].plug();
    // Read-only, it stays in the state that it is otherwise in only until the next checkpoint.
    trial.array.options.read_only = true;
    trial.open()?;
    let errors: Vec<_> = trial.fs().status().members.iter().map(|it| it.checksum_errors).collect();
    assert_eq!(errors, [0; 3]);
    Ok(())
}
