//! The host's cache shows bytes that a member's disk does not have.

use crate::{KIB, MIB, assert_whole, for_seeds, states, stocked};
use member_fs::sim::Fault;
use vafs::MemberState;
use vafs_tests::sim::{Array, Step, Trial, subfile};

#[test]
fn catch_up_rewrites_what_a_failed_writeback_left_only_in_the_cache() {
    for_seeds("simulated failed_writeback", 40, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut trial, large) = stocked(2, 1)?;
        for number in 0..rng.u8(1..8) {
            trial.make_file(&number.to_string(), rng.u64(1..12 * KIB))?;
        }
        trial.write(large, rng.u64(..500 * KIB), rng.u64(1..30 * KIB))?;
        trial.commit()?;
        trial.array.disks[rng.usize(..3)].inject(Fault::FailedWriteback, None, 1);
        trial.sync()?;
        assert!(states(&trial).contains(&MemberState::Failed));
        if rng.bool() {
            trial.remount()?;
        }
        trial.finish_jobs()?;
        assert_whole(trial)
    });
}

#[test]
fn scrub_finds_rot_under_cached_headers_nodes_and_blocks() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let small = trial.make_file("other", 5 * KIB)?;
    trial.sync()?;
    let (disk, mut rotten) = (trial.array.disks[0].clone(), 0);
    for file in [subfile(large), subfile(small), subfile(vafs::Id::ROOT)] {
        for (at, _) in disk.pages(&file) {
            disk.rot_under_cache(&file, at + 20);
            rotten += 1;
        }
    }
    assert!(trial.scrub(false)? >= rotten - 1, "a header of two pages counts once");
    assert_whole(trial)
}

#[test]
fn a_repair_that_a_member_loses_as_it_fails_is_made_again() {
    for_seeds("simulated loses_as_it_fails", 6, |seed| {
        let (trial, large) = stocked(2, 1)?;
        let disk = &trial.array.disks[seed as usize % 3];
        disk.pages(&subfile(large)).iter().for_each(|(at, _)| disk.rot(&subfile(large), at + 20));
        trial.expect(trial.fs().scrub(false, &[]))?;
        disk.inject(Fault::FailedWriteback, None, 1);
        trial.expect(trial.fs().wait())?;
        assert_eq!(disk.counters().faults, 1);
        trial.finish_jobs()?;
        assert_whole(trial)
    });
}

#[test]
fn a_scrub_that_reads_many_files_in_one_sweep_finds_every_bad_block_among_them() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[128 * MIB; 3], 1));
    let files = (0..300).map(|number| trial.make_file(&number.to_string(), 100 + number * KIB / 2));
    let files = files.collect::<Step<Vec<_>>>()?;
    trial.sync()?;
    let mut rotten = 0;
    for (number, &file) in files.iter().enumerate() {
        let disk = &trial.array.disks[number % 3];
        let pages = disk.pages(&subfile(file));
        if let Some((at, _)) = pages.get(number / 3 % pages.len().max(1)) {
            disk.rot_under_cache(&subfile(file), at + 20);
            rotten += 1;
        }
    }
    assert!(rotten > 250);
    assert_eq!(trial.scrub(false)?, rotten);
    trial.verify_scrub_is_clean()?;
    assert_whole(trial)
}
