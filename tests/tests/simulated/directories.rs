//! Directories that are larger than the cache, or than one hold of the commit lock.

use crate::{MIB, assert_whole};
use std::time::Duration;
use threads::Instant;
use vafs::{Id, Kind, Rename};
use vafs_tests::sim::{Array, Op, Step, Trial};

fn name(number: usize) -> String {
    format!("{number:0200}")
}

/// An array with so many names in the directory that is returned, all for one file.
fn with_directory(names: usize) -> Step<(Trial, Id)> {
    let mut trial = Trial::new(Array::full_size(0, &[256 * MIB; 3], 1));
    let (dir, file) =
        (trial.make(Id::ROOT, "large", Kind::Directory)?, trial.make_file("file", 9)?);
    for number in 0..names {
        trial.perform(Op::Link(file, (dir, name(number).into())))?;
    }
    trial.sync().map(|()| (trial, dir))
}

#[test]
fn a_lookup_reads_one_page_of_a_listing_that_outgrows_the_cache() -> Step {
    let (mut trial, dir) = with_directory(10_000)?;
    trial.close()?;
    trial.array.options.cache_bytes = MIB;
    trial.open_unread()?;
    let look_up = |number| trial.expect(trial.fs().lookup(dir, name(number).as_ref())).map(drop);
    look_up(0)?;
    let before = trial.array.total(|counters| counters.read_bytes);
    for number in (0..10_000).step_by(100) {
        look_up(number)?;
        // Other objects come and go in between.
        (0..1000).for_each(|id| _ = trial.fs().attr(Id(1_000_000 + id + number as u64 * 10)));
    }
    let read_bytes = trial.array.total(|counters| counters.read_bytes) - before;
    assert!(read_bytes <= 110 * 4096, "100 lookups read {read_bytes} bytes");
    Ok(())
}

#[test]
fn commits_go_on_while_a_large_directory_is_rebuilt() -> Step {
    let (mut trial, dir) = with_directory(10_000)?;
    trial.array.disks[1].unplug();
    trial.array.disks[1] = trial.array.spare();
    let new = trial.array.disks[1].clone();
    trial.expect(trial.fs().replace(2, &new.path(), false))?;
    new.inject(member_fs::sim::Fault::Delay(Duration::from_millis(1)), None, u64::MAX);
    let (began, mut longest, mut number) = (Instant::now(), Duration::ZERO, 0);
    while trial.fs().status().job.is_some() {
        trial.perform(Op::Unlink((dir, name(number * 7).into())))?;
        trial.make(dir, &format!("new {number}"), Kind::File)?;
        let asked = Instant::now();
        trial.commit()?;
        (longest, number) = (longest.max(asked.elapsed()), number + 1);
        threads::sleep(Duration::from_millis(300));
    }
    assert!(longest * 5 < began.elapsed(), "a commit took {longest:?} of {:?}", began.elapsed());
    trial.sync()?;
    trial.verify_plain_trees();
    assert_whole(trial)
}

#[test]
fn a_member_catches_up_on_large_directories_that_changed_moved_or_went() -> Step {
    for kept in [0, 1000] {
        let (mut trial, dir) = with_directory(6000)?;
        trial.make(dir, "below", Kind::Directory)?;
        trial.sync()?;
        trial.array.disks[0].unplug();
        for number in kept..6000 {
            trial.perform(Op::Unlink((dir, name(number).into())))?;
        }
        let (below, large) = ((dir, "below".into()), (Id::ROOT, "large".into()));
        if kept == 0 {
            trial.perform(Op::RemoveDir(below))?;
            trial.perform(Op::RemoveDir(large))?;
            trial.forget(dir);
        } else {
            trial.perform(Op::Rename(below, (dir, "renamed".into()), Rename::Replace))?;
            trial.perform(Op::Rename(large, (Id::ROOT, "moved".into()), Rename::Replace))?;
        }
        trial.sync()?;
        trial.array.disks[0].plug();
        trial.finish_jobs()?;
        trial.verify_plain_trees();
        let is_staged = |path: &std::path::Path| path.parent() == Some(".vafs/staging".as_ref());
        assert!(!trial.array.disks[0].walk().iter().any(|it| is_staged(&it.0)));
        trial.verify_scrub_is_clean()?;
    }
    Ok(())
}
