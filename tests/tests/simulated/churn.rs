//! Long use leaves subfiles and shelves in proportion to what is live.

use crate::{KIB, MIB, assert_whole, for_seeds};
use member_fs::sim::Disk;
use vafs::{Allocate, Id, Kind, New};
use vafs_tests::sim::{Array, Op, Step, Trial, subfile};

pub const SEGMENT_BYTES: u64 = 128 * KIB;
/// A miniature segment's share on one of 2+1 members, with its node and its leaf.
pub const EXTENT_BYTES: u64 = 72 * KIB;

pub fn subfile_bytes(disk: &Disk, file: Id) -> u64 {
    disk.walk().iter().find(|it| it.0 == subfile(file)).map_or(0, |it| it.1.len_bytes)
}

pub fn punch_segment(trial: &mut Trial, file: Id, number: u64) -> Step {
    let how = Allocate::PUNCH_HOLE | Allocate::KEEP_SIZE;
    trial.perform(Op::Allocate(file, number * SEGMENT_BYTES, SEGMENT_BYTES, how)).map(drop)
}

#[test]
fn an_image_that_is_written_and_discarded_keeps_its_length() {
    const SEGMENTS: u64 = 500;
    for_seeds("simulated discarded", 4, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut trial = Trial::new(Array::miniature(seed, 2, 1));
        let image = trial.make_file("image", 0)?;
        let mut holes: Vec<_> = (0..SEGMENTS).collect();
        for _ in 0..12 {
            holes.iter().try_for_each(|hole| trial.write(image, hole * SEGMENT_BYTES, 10))?;
            holes = rng.choose_multiple(0..SEGMENTS, SEGMENTS as usize / 2);
            holes.iter().try_for_each(|&hole| punch_segment(&mut trial, image, hole))?;
            if rng.bool() {
                trial.sync()
            } else {
                trial.close().and_then(|()| trial.open_unread())
            }?;
        }
        let longest =
            trial.array.disks.iter().map(|disk| subfile_bytes(disk, image)).max().unwrap();
        assert!(longest <= SEGMENTS * EXTENT_BYTES * 5 / 4, "a subfile has {longest} bytes");
        assert_whole(trial)
    });
}

fn shelves(disk: &Disk) -> usize {
    disk.walk().iter().filter(|it| it.0.parent() == Some(".vafs/objects".as_ref())).count()
}

#[test]
fn emptied_shelves_are_removed_also_from_a_member_that_was_away() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 2, 1));
    trial.make_file("lasting", 10)?;
    let make = |_| trial.fs().make_unnamed(Id::ROOT, &New::new(Kind::File, 0o600)).unwrap().id;
    let mut held: Vec<Id> = Vec::new();
    for round in 0..8 {
        let older = std::mem::replace(&mut held, (0..3000).map(make).collect());
        trial.fs().sync().unwrap();
        if round == 4 {
            trial.array.disks[0].unplug();
        }
        older.into_iter().for_each(|id| trial.fs().forget(id, 1));
    }
    held.into_iter().for_each(|id| trial.fs().forget(id, 1));
    trial.sync()?;
    assert_eq!(shelves(&trial.array.disks[1]), 2, "the first and the newest");
    trial.array.disks[0].plug();
    trial.finish_jobs()?;
    assert!(shelves(&trial.array.disks[0]) <= 2);
    assert_whole(trial)
}

#[test]
fn closing_ends_more_unlinked_files_than_a_batch_holds() {
    for_seeds("simulated unlinked_files", 8, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut array = Array::miniature(seed, 2, 1);
        array.options.cache_bytes = MIB;
        let fs = array.open().unwrap();
        let before = array.disks[0].walk().len();
        for _ in 0..rng.u32(500..1000) {
            fs.make_unnamed(Id::ROOT, &New::new(Kind::File, 0o600)).unwrap();
        }
        array.draw_timing(&mut rng);
        // On a thread of its own, so that the simulation sees this one wait if it never ends.
        threads::map("closer", 2, &[true, false], |&closes| closes.then(|| fs.close().unwrap()));
        assert_eq!(array.disks[0].walk().len(), before, "subfiles are left");
        Ok(())
    });
}
