//! Finds the members of an array among some paths, and wins the lease if the array is shared. Writes nothing else.

pub(crate) mod devices;
mod finder;
pub(crate) mod outsiders;
mod predecessors;
pub(crate) mod probe;
mod remains;

pub(crate) use finder::Finder;
pub(crate) use predecessors::is_predecessor;

use super::Purpose;
use super::lease::{self, Lease, Quorum};
use crate::error::{Error, Result, has_errno, refuse};
use crate::format::lease::{LeaseRecord, Stage};
use crate::format::superblock::Superblock;
use crate::options::Options;
use crate::types::{Slot, Slots};
use member_fs::{Access, Device};
use outsiders::{ask, once_released};
use predecessors::missing_pairs;
use probe::{Candidate, Probe, check_apart, probe_for_mount, real_paths};
use rustix::io::Errno;
use std::path::PathBuf;

pub struct Discovery {
    pub(super) candidates: Vec<Candidate>,
    /// The disks that are being replaced.
    pub(super) predecessors: Vec<Candidate>,
    /// The one that they all answer to.
    pub(super) superblock: Superblock,
    /// Why the other paths are of no use.
    pub(super) notes: Vec<String>,
    /// Those that the candidates were opened with.
    pub(super) options: Options,
}

impl Discovery {
    /// What was read before the lease was won is not believed.
    pub fn with_lease(
        paths: &[PathBuf],
        options: &Options,
        purpose: Purpose,
    ) -> Result<(Self, Option<Lease>)> {
        if let Some(lease) = Lease::given_in(options) {
            return Ok((Self::at(paths, &lease.fence(options), purpose)?, Some(lease)));
        }
        let before = Self::at(paths, options, purpose)?;
        if purpose == Purpose::Examine || !before.is_shared() {
            return Ok((before, None));
        }
        let members: Vec<_> =
            before.candidates.iter().map(|it| (it.slot, it.path().to_owned())).collect();
        let lease = lease::take(&members, Quorum::of(&before.superblock), options)?;
        let shape = before.shape();
        drop(before);
        // udev looks at a device that has been closed.
        let fenced = lease.fence(options);
        let after = once_released(|| Self::at(paths, &fenced, purpose))
            .inspect_err(|_| lease.tenure().abandon())?;
        if after.shape() != shape || !after.is_shared() {
            lease.tenure().abandon();
            refuse!("another host has changed the array's members meanwhile; try again");
        }
        Ok((after, Some(lease)))
    }

    fn at(paths: &[PathBuf], options: &Options, purpose: Purpose) -> Result<Self> {
        check_apart(paths, options)?;
        let only_reads = options.read_only || purpose == Purpose::Examine;
        let access = if only_reads { Access::Read } else { Access::Write };
        let mut candidates = Vec::new();
        let mut unused = Vec::new();
        let (probes, locked) = probe_unlocked(paths, options, access)?;
        for (path, probe) in paths.iter().filter(|path| !locked.contains(path)).zip(probes) {
            match probe {
                Probe::Member(candidate) => candidates.push(candidate),
                Probe::Foreign if purpose != Purpose::Examine => {
                    refuse!(
                        "{path:?} holds files but is not a member of a vafs array; leave it out, or empty it"
                    )
                }
                other => unused.push((path, why_unused(&other, options))),
            }
        }
        let mut broken = Vec::new();
        if options.reads_remains {
            let paths: Vec<_> = unused.iter().map(|it| it.0.clone()).collect();
            for probe in remains::open_all(&paths, options)? {
                match probe {
                    Probe::Member(it)
                        if candidates.iter().all(|other| {
                            other.superblock.array == it.superblock.array && other.slot != it.slot
                        }) =>
                    {
                        candidates.push(it)
                    }
                    Probe::Broken(store) => broken.push(store),
                    _ => {}
                }
            }
        }
        candidates.extend(missing_pairs(&candidates, options, access));
        let notes: Vec<_> = unused.iter().map(|(path, why)| format!("{path:?} {why}")).collect();
        let newest = newest(&candidates)?;
        check_left_behind(&locked, newest.as_ref(), options)?;
        let Some(superblock) = newest else {
            refuse!("none of these is a member of a vafs array: {}", notes.join("; "));
        };
        let predecessors =
            candidates.extract_if(.., |it| is_predecessor(it, &superblock)).collect();
        candidates.retain(|candidate| {
            let is_listed = superblock.members.get(&candidate.slot).map(|member| member.identity)
                == candidate.identity();
            if !is_listed {
                tracing::warn!("{:?} was replaced or removed, and is left alone", candidate.path());
            }
            is_listed
        });
        for candidate in
            broken.into_iter().filter_map(|store| remains::as_member(store, &superblock))
        {
            if candidates.iter().all(|other| other.slot != candidate.slot) {
                candidates.push(candidate);
            }
        }
        check_distinct(&candidates)?;
        Ok(Self { candidates, predecessors, superblock, notes, options: options.clone() })
    }

    /// What decides which members a lease has to be won on.
    fn shape(&self) -> (Quorum, Vec<u64>) {
        (
            Quorum::of(&self.superblock),
            self.superblock.members.values().map(|it| it.identity).collect(),
        )
    }

    pub fn present(&self) -> Slots {
        self.candidates.iter().map(|candidate| candidate.slot).collect()
    }

    pub fn is_shared(&self) -> bool {
        self.candidates.iter().any(|candidate| candidate.is_shared)
    }

    pub fn last_owner(&self) -> Option<String> {
        let newest = LeaseRecord::newest(self.candidates.iter().flat_map(|it| &it.lease));
        newest.filter(|it| it.stage == Stage::Held).map(|it| it.host.clone())
    }
}

fn why_unused(probe: &Probe, options: &Options) -> String {
    match probe {
        Probe::Absent(error) if has_errno(error, &[Errno::ROFS]) => {
            "is write-protected; lift that, or mount with `-o ro`".into()
        }
        Probe::Absent(error) => format!("cannot be read: {error}"),
        Probe::Empty(store) if store.device().is_some() => {
            match ask(store, options, |it| it.device().map_or(Ok(None), Device::former_owner)) {
                Ok(Some(owner)) => format!(
                    "was {}, and another program has since written a partition table or a filesystem \
                     on it; if that was an accident, `wipefs --all` takes it off again",
                    Slot(owner.slot)
                ),
                _ => "is a device that `vafs create` has not made a member".into(),
            }
        }
        Probe::Empty(_) => "is empty".into(),
        Probe::Broken(store) if store.device().is_some() => {
            "is damaged, or is shorter than it was".into()
        }
        Probe::Broken(_) => "has lost its superblocks or its log".into(),
        Probe::Foreign | Probe::Member(_) => "is not a member".into(),
    }
}

/// Probes the paths that no other process has locked, and returns those that one has.
fn probe_unlocked(
    paths: &[PathBuf],
    options: &Options,
    access: Access,
) -> Result<(Vec<Probe>, Vec<PathBuf>)> {
    let mut rest = paths.to_vec();
    let mut locked = Vec::new();
    loop {
        match probe_for_mount(&rest, options, access) {
            Err(Error::InUse(path)) if rest.contains(&path) => {
                rest.retain(|other| *other != path);
                locked.push(path);
            }
            probes => return Ok((probes?, locked)),
        }
    }
}

/// A daemon cannot let go of a member that hangs. If it has failed that member and let go of the
/// others, they can go on without it. Any other lock means that the array is in use.
fn check_left_behind(
    locked: &[PathBuf],
    superblock: Option<&Superblock>,
    options: &Options,
) -> Result<()> {
    for (path, real) in locked.iter().zip(real_paths(locked, options)?) {
        let mut members = superblock.iter().flat_map(|superblock| superblock.members.values());
        if !members.any(|member| Some(&member.path) == real.as_ref() && !member.is_admitted()) {
            return Err(Error::InUse(path.clone()));
        }
    }
    Ok(())
}

/// The superblock that all candidates answer to.
fn newest(candidates: &[Candidate]) -> Result<Option<Superblock>> {
    let rank =
        |it: &&Candidate| (it.superblock.epoch, it.superblock.settled, it.superblock.checkpoint);
    let Some(leader) = candidates.iter().max_by_key(rank) else { return Ok(None) };
    let kin = |it: &&Candidate| {
        candidates.iter().filter(|other| other.superblock.array == it.superblock.array).count()
    };
    let most = candidates.iter().rev().max_by_key(kin);
    let least = candidates.iter().rev().min_by_key(kin);
    let foreign = least
        .into_iter()
        .chain(candidates)
        .find(|it| most.is_some_and(|most| most.superblock.array != it.superblock.array));
    if let (Some(most), Some(foreign)) = (most, foreign) {
        refuse!(
            "{:?} belongs to another array than {:?}; leave it out",
            foreign.path(),
            most.path()
        );
    }
    if let Some(forked) = candidates.iter().find(|it| it.has_forked_from(&leader.superblock)) {
        refuse!(
            "{:?} and {:?} were each written without the other, and are never merged; mount the \
             side to keep by itself, empty the other side, and run `vafs rebuild`",
            leader.path(),
            forked.path()
        );
    }
    Ok(Some(leader.superblock.clone()))
}

fn check_distinct(candidates: &[Candidate]) -> Result<()> {
    for (index, candidate) in candidates.iter().enumerate() {
        if let Some(twin) = candidates[..index].iter().find(|other| other.slot == candidate.slot) {
            refuse!(
                "{:?} and {:?} are two paths to {}, or copies of it; give only one",
                twin.path(),
                candidate.path(),
                twin.slot
            );
        }
    }
    Ok(())
}
