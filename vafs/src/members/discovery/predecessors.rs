//! Recognises and finds the old disks of members that are being replaced.

use super::probe::{Candidate, Probe, probe_all};
use crate::format::superblock::{Member, Superblock};
use crate::options::Options;
use member_fs::Access;

pub fn is_predecessor(candidate: &Candidate, superblock: &Superblock) -> bool {
    let known = superblock.predecessors.get(&candidate.slot);
    known.is_some_and(|it| is(candidate, superblock, &it.member))
}

fn is(candidate: &Candidate, superblock: &Superblock, member: &Member) -> bool {
    candidate.superblock.array == superblock.array && candidate.identity() == Some(member.identity)
}

pub(super) fn look_for(
    member: &Member,
    superblock: &Superblock,
    options: &Options,
    access: Access,
) -> Option<Candidate> {
    match probe_all(std::slice::from_ref(&member.path), options, access).ok()?.pop()? {
        Probe::Member(it) if is(&it, superblock, member) => Some(it),
        _ => None,
    }
}

/// While a member is being replaced, a mount may be given only its old disk or only its new one. This finds the other
/// disk of each such pair at the path that the superblock has for it.
pub fn missing_pairs(
    candidates: &[Candidate],
    options: &Options,
    access: Access,
) -> Vec<Candidate> {
    let Some(superblock) = candidates.iter().map(|it| &it.superblock).max_by_key(|it| it.epoch)
    else {
        return Vec::new();
    };
    let pairs = superblock
        .predecessors
        .iter()
        .flat_map(|(slot, old)| [superblock.members.get(slot), Some(&old.member)]);
    pairs
        .flatten()
        .filter(|member| !candidates.iter().any(|it| is(it, superblock, member)))
        .filter_map(|member| look_for(member, superblock, options, access))
        .collect()
}
