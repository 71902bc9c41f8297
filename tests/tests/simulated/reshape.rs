//! Changes of shape that are called off, or have to wait.

use crate::{MIB, assert_whole, stocked};
use vafs::{Fs, JobKind};
use vafs_tests::sim::{Step, Trial};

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
