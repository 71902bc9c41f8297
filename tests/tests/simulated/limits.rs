//! Members whose filesystems refuse long files.

use crate::churn::{EXTENT_BYTES, SEGMENT_BYTES, punch_segment, subfile_bytes};
use crate::{KIB, MIB, assert_whole, for_seeds, states};
use member_fs::sim::{Disk, Limits};
use rustix::io::Errno;
use vafs::{Id, MemberState};
use vafs_tests::sim::{Array, Step, Trial, write_all};

/// The log of a miniature array must fit.
const LIMIT_BYTES: u64 = 2 * MIB;

fn limit(disk: &Disk) {
    disk.set_limits(Limits { file_bytes: LIMIT_BYTES, ..Limits::default() });
}

/// An image with a few live segments at rows past the limit, and free rows below.
fn with_high_rows(seed: u64) -> Step<(Trial, Id)> {
    let mut trial = Trial::new(Array::miniature(seed, 2, 1));
    let segments = 2 * LIMIT_BYTES / EXTENT_BYTES;
    let image = trial.make_file("image", segments * SEGMENT_BYTES)?;
    (0..segments)
        .filter(|it| it % 5 > 0)
        .try_for_each(|it| punch_segment(&mut trial, image, it))?;
    trial.sync()?;
    assert!(subfile_bytes(&trial.array.disks[0], image) > LIMIT_BYTES);
    Ok((trial, image))
}

#[test]
fn a_file_stops_with_efbig_at_the_limit_of_any_member() {
    for_seeds("simulated efbig", 6, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let array = Array::miniature(seed, 2, 1);
        array.disks[..rng.usize(1..=3)].iter().for_each(limit);
        let mut trial = Trial::new(array);
        let file = trial.make_file("file", 3 * MIB)?;
        let fill = |number: u64| write_all(trial.fs(), file, number * SEGMENT_BYTES, &[0]).err();
        let (end, error) = (24..100).find_map(|number| Some((number, fill(number)?))).unwrap();
        assert_eq!(error.errno(), Errno::FBIG.raw_os_error());
        trial.set_len(file, end * SEGMENT_BYTES)?;
        punch_segment(&mut trial, file, 3)?;
        trial.write(file, end * SEGMENT_BYTES, SEGMENT_BYTES)?;
        trial.make_file("other", 300 * KIB)?;
        assert_whole(trial)
    });
}

#[test]
fn a_log_with_blocks_past_the_limit_is_put_in_place_lower_down() {
    for_seeds("simulated lower_down", 30, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut trial, image) = with_high_rows(seed)?;
        trial.write(image, 50 * SEGMENT_BYTES + rng.u64(..100 * KIB), rng.u64(1..20 * KIB))?;
        trial.commit()?;
        trial.crash(true);
        trial.array.disks.iter().for_each(limit);
        trial.array.machine.stop_after(rng.u64(..200));
        _ = trial.open_unread();
        trial.crash(true);
        trial.open()?;
        trial.make_file("other", 300 * KIB)?;
        trial.sync()?;
        assert_whole(trial)
    });
}

#[test]
fn a_rebuild_onto_a_member_with_a_lower_limit_moves_rows_down() -> Step {
    let (mut trial, _) = with_high_rows(0)?;
    trial.array.disks[1].unplug();
    trial.array.disks[1] = trial.array.spare();
    limit(&trial.array.disks[1]);
    trial.expect(trial.fs().replace(2, &trial.array.disks[1].path(), false))?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_file_that_a_new_member_cannot_hold_keeps_nothing_else_from_it() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 2, 1));
    let huge = trial.make_file("huge", 3 * LIMIT_BYTES)?;
    let later = trial.make_file("later", 300 * KIB)?;
    trial.sync()?;
    trial.array.disks[1].unplug();
    trial.array.disks[1] = trial.array.spare();
    limit(&trial.array.disks[1]);
    trial.expect(trial.fs().replace(2, &trial.array.disks[1].path(), false))?;
    let error = trial.fs().wait().unwrap_err().to_string();
    assert!(error.contains(&format!("inode {}", huge.0)), "{error}");
    assert_ne!(states(&trial)[1], MemberState::Failed);
    assert!(subfile_bytes(&trial.array.disks[1], later) >= 150 * KIB);
    trial.scrub(true)?;
    trial.set_len(huge, MIB)?;
    trial.sync()?;
    trial.expect(trial.fs().rebuild(false))?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_restripe_names_the_file_that_outgrows_the_limit_and_ends_once_it_is_gone() -> Step {
    let array = Array::miniature(0, 3, 1);
    array.disks.iter().for_each(limit);
    let mut trial = Trial::new(array);
    let huge = trial.make_file("huge", 4 * MIB)?;
    trial.make_file("later", 3 * SEGMENT_BYTES)?;
    trial.expect(trial.fs().remove(4))?;
    let error = trial.fs().wait().unwrap_err().to_string();
    assert!(error.contains("\"/huge\" is too large"), "{error}");
    assert_eq!(trial.expect(trial.fs().inspect("/later".as_ref()))?.ranges[0].data, 2);
    trial.close()?;
    trial.open_unread()?;
    assert!(trial.fs().wait().is_err());
    trial.set_len(huge, MIB)?;
    threads::sleep(std::time::Duration::from_secs(20));
    assert_eq!(trial.fs().status().members.len(), 3);
    trial.array.disks.pop();
    assert_whole(trial)
}

#[test]
fn a_scrub_whose_repair_is_refused_fails_and_names_the_file() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 2, 1));
    let file = trial.make_file("huge", 6 * MIB)?;
    trial.close()?;
    let (holder, at) = crate::find_block(&trial, file, 1500);
    holder.rot(&vafs_tests::sim::subfile(file), at);
    limit(&holder);
    trial.open_unread()?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    let error = trial.fs().wait().unwrap_err().to_string();
    assert!(error.contains("\"/huge\" has bad blocks"), "{error}");
    assert!(trial.fs().status().events.iter().any(|event| event.kind == "damage"));
    Ok(())
}
