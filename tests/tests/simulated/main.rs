//! The faults that are best shown on simulated disks, one kind to a test.

mod costs;
mod damage;
mod jobs;
mod members;
mod power;
mod space;

use vafs::{Id, MemberState, State};
use vafs_tests::sim::{Array, Step, Trial};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A synced miniature array with a large file, which is returned, a small one and a directory.
fn stocked(data: usize, parity: u8) -> Step<(Trial, Id)> {
    let mut trial = Trial::new(Array::miniature(0, data, parity));
    let large = trial.make_file("large", 600 * KIB)?;
    trial.make_file("small", 100)?;
    trial.make(Id::ROOT, "directory", vafs::Kind::Directory)?;
    trial.sync().map(|()| (trial, large))
}

fn states(trial: &Trial) -> Vec<MemberState> {
    trial.fs().status().members.iter().map(|member| member.state).collect()
}

/// Every choice of `count` indexes below `members`.
fn choices(members: usize, count: usize) -> Vec<Vec<usize>> {
    let sets = (0..1_u32 << members).filter(|set| set.count_ones() as usize == count);
    sets.map(|set| (0..members).filter(|index| set >> index & 1 == 1).collect()).collect()
}

/// The array is healthy, and holds what the model does without any M of its members. Closes it.
fn assert_whole(mut trial: Trial) -> Step {
    trial.verify()?;
    let status = trial.fs().status();
    assert_eq!((status.state, status.can_lose), (State::Healthy, status.parity), "{status:#?}");
    trial.close()?;
    let absences = choices(status.members.len(), status.parity.into());
    absences.iter().for_each(|absent| trial.verify_without(absent));
    Ok(())
}
