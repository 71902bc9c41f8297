//! Power failures at every single call of some work, each followed by every loss of M members.

use crate::{KIB, MIB, choices};
use vafs::{Id, Options, Rename};
use vafs_tests::sim::{Array, Op, Step, Trial};

/// Cuts the power at each call of `work` on a synced file, and of the commit and the checkpoint
/// that follow. Then `afterwards` goes on with the array.
fn at_every_cut(
    file_bytes: u64,
    work: impl Fn(&mut Trial, Id) -> Step,
    afterwards: impl Fn(&mut Trial, Id) -> Step,
) -> Step {
    at_every_cut_with(Options::default().cache_bytes, file_bytes, work, afterwards)
}

fn at_every_cut_with(
    cache_bytes: u64,
    file_bytes: u64,
    work: impl Fn(&mut Trial, Id) -> Step,
    afterwards: impl Fn(&mut Trial, Id) -> Step,
) -> Step {
    for (data, parity) in [(2, 1), (3, 2)] {
        let absences = choices(data + usize::from(parity), parity.into());
        for changes in 0.. {
            let mut array = Array::miniature(changes, data, parity);
            array.options.cache_bytes = cache_bytes;
            let mut trial = Trial::new(array);
            let file = trial.make_file("file", file_bytes)?;
            trial.sync()?;
            trial.array.machine.stop_after(changes);
            _ = work(&mut trial, file).and_then(|()| trial.commit()).and_then(|()| trial.sync());
            let was_cut_short = trial.array.machine.has_stopped();
            trial.crash(true);
            absences.iter().for_each(|absent| trial.verify_without(absent));
            trial.open()?;
            afterwards(&mut trial, file)?;
            trial.close()?;
            absences.iter().for_each(|absent| trial.verify_without(absent));
            if !was_cut_short {
                assert!(changes > 10, "the work hardly touched the disks");
                break;
            }
        }
    }
    Ok(())
}

fn nothing(_: &mut Trial, _: Id) -> Step {
    Ok(())
}

#[test]
fn a_cut_overwrite_spares_its_neighbours_in_the_group() -> Step {
    at_every_cut(100 * KIB, |trial, file| trial.write(file, 21 * KIB, 5 * KIB), nothing)
}

#[test]
fn a_cut_append_spares_the_group_that_it_adds_to() -> Step {
    at_every_cut(26 * KIB, |trial, file| trial.write(file, 26 * KIB, 3 * KIB), nothing)
}

#[test]
fn a_cut_rename_over_a_file_leaves_the_old_or_the_new_one_on_every_member() -> Step {
    let work = |trial: &mut Trial, _| {
        trial.make_file("new", 50 * KIB)?;
        trial.commit()?;
        let [from, to] = ["new", "file"].map(|name| (Id::ROOT, name.into()));
        trial.perform(Op::Rename(from, to, Rename::Replace)).map(drop)
    };
    at_every_cut(40 * KIB, work, |trial, _| trial.sync().map(|()| trial.verify_plain_trees()))
}

#[test]
fn a_replayed_truncation_does_not_cut_what_was_streamed_after_it() -> Step {
    let work = |trial: &mut Trial, file| {
        trial.set_len(file, 0)?;
        trial.commit()?;
        trial.write(file, 0, 300 * KIB)
    };
    at_every_cut(300 * KIB, work, nothing)
}

#[test]
fn what_a_cut_stream_left_behind_reads_as_zeros_when_the_file_grows() -> Step {
    let extend = |trial: &mut Trial, file| {
        trial.set_len(file, 400 * KIB)?;
        trial.write(file, 250 * KIB, 10)
    };
    at_every_cut(20 * KIB, |trial, file| trial.write(file, 20 * KIB, 300 * KIB), extend)
}

#[test]
fn a_cut_commit_of_several_batches_holds_all_of_them_or_none() -> Step {
    let work = |trial: &mut Trial, file| {
        (1..12).try_for_each(|piece| trial.write(file, piece * 64 * KIB, 64 * KIB))
    };
    at_every_cut_with(MIB, 64 * KIB, work, nothing)
}

#[test]
fn a_second_cut_does_not_bring_back_the_streams_of_a_file_that_was_never_committed() -> Step {
    let work = |trial: &mut Trial, _| trial.make_file("new", 400 * KIB).map(drop);
    at_every_cut(KIB, work, |trial, _| {
        trial.make_file("later", 0)?;
        trial.commit()?;
        trial.crash(true);
        trial.open()?;
        trial.sync().map(|()| trial.verify_nothing_is_left_over())
    })
}
