//! The usual ending of a test: the array is whole, whichever members are lost.

use super::trial::{Step, Trial};
use vafs::State;

/// Every choice of `count` indexes below `members`.
pub fn choices(members: usize, count: usize) -> Vec<Vec<usize>> {
    let sets = (0..1_u32 << members).filter(|set| set.count_ones() as usize == count);
    sets.map(|set| (0..members).filter(|index| set >> index & 1 == 1).collect()).collect()
}

/// The array is healthy, and holds what the model does without any M of its members. Closes it.
pub fn assert_whole(mut trial: Trial) -> Step {
    trial.verify()?;
    let status = trial.fs().status();
    assert_eq!((status.state, status.can_lose), (State::Healthy, status.parity), "{status:#?}");
    trial.close()?;
    let absences = choices(status.members.len(), status.parity.into());
    absences.iter().for_each(|absent| trial.verify_without(absent));
    Ok(())
}
