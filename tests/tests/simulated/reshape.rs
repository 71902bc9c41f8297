//! Changes of shape that are called off, or have to wait.

use crate::churn::SEGMENT_BYTES;
use crate::{KIB, MIB, assert_whole, stocked};
use member_fs::sim::Fault;
use std::time::Duration;
use vafs::{Fs, Id, JobKind};
use vafs_tests::sim::{Array, Step, Trial, subfile};

/// Starts a change on a 2+2 array, and leaves it paused half-way across a remount.
fn half_way(start: fn(&Fs) -> vafs::Result<()>) -> Step<Trial> {
    let (mut trial, _) = stocked(2, 2)?;
    trial.make_file("larger", 4 * MIB)?;
    trial.expect(start(trial.fs()))?;
    (0..4).for_each(|_| _ = trial.fs().tend());
    trial.close()?;
    trial.open_unread()?;
    trial.fs().pause();
    assert!(trial.fs().status().restriping);
    Ok(trial)
}

#[test]
fn a_cancelled_remove_or_reshape_leaves_the_old_shape_at_full_redundancy() -> Step {
    let changes: [fn(&Fs) -> vafs::Result<()>; 3] =
        [|fs| fs.remove(2), |fs| fs.reshape(1), |fs| fs.reshape(3)];
    for start in changes {
        let trial = half_way(start)?;
        assert_eq!(trial.expect(trial.fs().cancel())?, Some(JobKind::Restripe));
        assert_eq!(trial.expect(trial.fs().cancel())?, None, "the way back is needed");
        trial.finish_jobs()?;
        let status = trial.fs().status();
        assert_eq!((status.members.len(), status.parity, status.restriping), (4, 2, false));
        trial.verify_plain_trees();
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_remove_waits_while_a_member_that_stays_is_down_and_a_scrub_runs_meanwhile() -> Step {
    let trial = half_way(|fs| fs.remove(2))?;
    trial.expect(trial.fs().degrade(3, false))?;
    trial.fs().resume();
    let error = trial.fs().wait().unwrap_err().to_string();
    assert!(error.contains("waits while member 3 is down"), "{error}");
    assert!(trial.fs().status().warnings.contains(&error));
    trial.scrub(false)?;
    assert_eq!(trial.fs().status().members.len(), 4);
    trial.expect(trial.fs().rebuild(false))?;
    trial.finish_jobs()?;
    assert_eq!(trial.fs().status().members.len(), 3);
    trial.verify()
}

#[test]
fn index_nodes_move_although_no_segment_below_them_does() -> Step {
    let array = Array::miniature(0, 2, 1);
    array.disks[2].leave_free(80 * MIB);
    let mut trial = Trial::new(array);
    (0..40).try_for_each(|it| trial.make_file(&it.to_string(), 2 * SEGMENT_BYTES).map(drop))?;
    trial.expect(trial.fs().remove(3))?;
    trial.finish_jobs()?;
    trial.array.disks.pop();
    assert_whole(trial)?;

    let (mut trial, file) = stocked(2, 2)?;
    trial.fs().pause();
    trial.expect(trial.fs().reshape(1))?;
    trial.write(file, 0, 4 * KIB)?;
    trial.sync()?;
    trial.expect(trial.fs().cancel())?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn cancel_calls_off_a_remove_and_leaves_the_reshape_before_it() -> Step {
    let trial = half_way(|fs| fs.reshape(1))?;
    trial.expect(trial.fs().remove(4))?;
    trial.expect(trial.fs().cancel())?;
    trial.finish_jobs()?;
    let status = trial.fs().status();
    assert_eq!((status.members.len(), status.parity), (4, 1));
    assert_whole(trial)
}

#[test]
fn a_member_that_cannot_catch_up_can_be_removed() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 3, 1));
    trial.expect(trial.fs().degrade(4, false))?;
    trial.make_file("large", 12 * MIB)?;
    trial.sync()?;
    trial.array.disks[3].leave_free(200 * KIB);
    trial.expect(trial.fs().rebuild(false))?;
    assert!(trial.fs().wait().is_err());
    trial.expect(trial.fs().remove(4))?;
    threads::sleep(Duration::from_secs(60));
    assert_eq!(trial.fs().status().members.len(), 3);
    trial.array.disks.pop();
    assert_whole(trial)
}

/// Removes a dead member while another gives so many read errors for a file.
fn remove_amid_errors(size: u64, index: usize, errors: u64) -> Step<(Trial, Id)> {
    let mut trial = Trial::new(Array::miniature(0, 3, 1));
    let file = trial.make_file("file", size)?;
    trial.close()?;
    trial.array.disks.pop().unwrap().unplug();
    trial.open_unread()?;
    if size >= SEGMENT_BYTES {
        // The nodes are in memory, so the errors strike the data.
        trial.expect(trial.fs().inspect("/file".as_ref()))?;
    }
    trial.array.disks[index].inject(Fault::ReadError, Some(&subfile(file)), errors);
    trial.expect(trial.fs().remove(4))?;
    Ok((trial, file))
}

#[test]
fn a_restripe_loses_nothing_to_read_errors_that_pass() -> Step {
    for (size, errors) in
        [(100, 2), (100, 4), (SEGMENT_BYTES, 2), (SEGMENT_BYTES, 12), (SEGMENT_BYTES, 40)]
    {
        for index in 0..3 {
            let (trial, _) = remove_amid_errors(size, index, errors)?;
            threads::sleep(Duration::from_secs(120));
            trial.array.disks[index].heal();
            assert_eq!(trial.fs().status().members.len(), 3, "{size} {errors} {index}");
            assert_whole(trial)?;
        }
    }
    Ok(())
}

#[test]
fn a_scrub_moves_the_header_that_a_restripe_had_to_leave() -> Step {
    let mut repairs = 0;
    for index in 0..3 {
        let (trial, _) = remove_amid_errors(100, index, u64::MAX)?;
        threads::sleep(Duration::from_secs(120));
        if trial.fs().status().restriping {
            trial.expect(trial.fs().give_up_unreadable().and_then(|()| trial.fs().wait()))?;
        }
        assert_eq!(trial.fs().status().members.len(), 3);
        trial.array.disks[index].heal();
        repairs += trial.scrub(false)?;
        assert_whole(trial)?;
    }
    assert!(repairs > 0);
    Ok(())
}
