//! Finds the members of an array among some paths, and takes the lease if the array is shared. Writes
//! nothing but the lease.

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
    /// The old disks of members that are being replaced.
    pub(super) predecessors: Vec<Candidate>,
    /// The newest superblock among the candidates, which applies to all of them.
    pub(super) superblock: Superblock,
    /// For each path that holds no usable member, a sentence that says why.
    pub(super) notes: Vec<String>,
    /// The options that the candidates were opened with. They are fenced if a lease is held.
    pub(super) options: Options,
}

impl Discovery {
    /// Finds the members at `paths`. If the array is shared and is not just being examined, also takes the lease and
    /// then reads the members again, because another host may have changed them in the meantime.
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
        // Retry while a device is locked: udev opens a device for a moment after it has been closed.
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

    /// The quorum and the members' identities, which together decide on which members the lease has to be won.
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

/// Probes the paths that no other process has locked. Returns their probes, and the list of locked paths.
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

/// Fails with `Error::InUse` unless every locked path is a member that the superblock marks as out or failed.
///
/// A daemon cannot unlock a member that hangs. If it has failed that member and released the others, they can be
/// mounted without it. Any other lock means that the array is in use.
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

/// The newest superblock among the candidates. Fails if they belong to different arrays, or if two parts of the array
/// were each written without the other.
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
