//! Works out which array some directories are, and whether enough of it is there. Writes nothing.

use super::admit::Watch;
use super::events::History;
use super::probe::{Candidate, Probe, check_apart, probe_all, real_paths};
use super::{EventKind, Members, UpdatePermit};
use crate::error::{Error, Result, refuse};
use crate::format::superblock::{Standing, Superblock};
use crate::options::Options;
use crate::types::{Slot, Slots};
use member_fs::Access;
use rustix::process::{Resource, getrlimit};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use threads::{Mutex, RwLock};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Serve,
    /// Also takes back the members that were failed by hand.
    Rebuild,
    /// Reads whatever is there, however little.
    Examine,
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
        match probe_all(&rest, options, access) {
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

impl Members {
    pub fn assemble(
        paths: &[PathBuf],
        options: &Options,
        purpose: Purpose,
    ) -> Result<(Self, UpdatePermit)> {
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
                Probe::Foreign => unused.push((path, "is not a member".into())),
                Probe::Absent(error) => unused.push((path, format!("cannot be read: {error}"))),
                Probe::Empty(store) if store.device().is_some() => unused
                    .push((path, "is a device that `vafs create` has not made a member".into())),
                Probe::Empty(_) => unused.push((path, "is empty".into())),
                Probe::Broken(store) if store.device().is_some() => {
                    unused.push((path, "is damaged, or is shorter than it was".into()))
                }
                Probe::Broken(_) => {
                    unused.push((path, "has lost its superblocks or its log".into()))
                }
            }
        }
        let notes: Vec<_> = unused.iter().map(|(path, why)| format!("{path:?} {why}")).collect();
        let newest = newest(&candidates)?;
        check_left_behind(&locked, newest.as_ref(), options)?;
        let Some(mut superblock) = newest else {
            refuse!("none of these is a member of a vafs array: {}", notes.join("; "));
        };
        candidates.retain(|candidate| {
            let is_listed = superblock.members.get(&candidate.slot).map(|member| member.identity)
                == candidate.identity();
            if !is_listed {
                tracing::warn!("{:?} was replaced or removed, and is left alone", candidate.path());
            }
            is_listed
        });
        check_distinct(&candidates)?;
        if purpose == Purpose::Serve {
            candidates.retain(|it| {
                superblock
                    .members
                    .get(&it.slot)
                    .is_some_and(|member| member.standing != Standing::Failed)
            });
        }
        let present: Slots = candidates.iter().map(|candidate| candidate.slot).collect();
        take_back_unacted_marks(&mut superblock, present);
        let read_only = match purpose {
            Purpose::Examine => Some("it is not mounted".into()),
            _ => judge(&superblock, present, &notes, options)?,
        };
        // Whether the array can do without these depends on the others.
        candidates.sort_by_key(|it| it.has_lost_writes(&superblock));
        let mut members = Self::new(superblock, options, read_only);
        *members.watch.get_mut() = Watch::new(paths);
        let permit = UpdatePermit(());
        for candidate in candidates {
            members.take_in(&permit, candidate)?;
        }
        if members.read_only().is_none() && members.down_after_admission() > members.tolerance() {
            members.refuse_changes_as_stale();
        }
        for (slot, member) in &members.superblock().members {
            if !present.has(*slot) && member.is_admitted() && purpose != Purpose::Examine {
                members.note(
                    EventKind::Failure,
                    Some(*slot),
                    format!("{slot} ({:?}) is missing", member.path),
                );
            }
        }
        members.measure_space();
        Ok((members, permit))
    }

    fn new(superblock: Superblock, options: &Options, read_only: Option<String>) -> Self {
        // A subfile may take two descriptors, and shelves and checkpoints need some as well.
        let descriptors =
            getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let members = Self {
            options: options.clone(),
            array: superblock.array,
            sizing: superblock.sizing,
            read_only: read_only.map(Into::into).unwrap_or_default(),
            meters: Default::default(),
            open_files: (descriptors / superblock.members.len().max(8) / 8).clamp(2, 128),
            disks: Default::default(),
            attached: 0.into(),
            erred: 0.into(),
            unsettled: (!superblock.settled).into(),
            history: Mutex::new(History::of(&superblock)),
            space: Mutex::default(),
            accounts: Mutex::default(),
            watch: Mutex::default(),
            random: Mutex::new(options.seed.map_or_else(fastrand::Rng::new, |seed| {
                fastrand::Rng::with_seed(seed ^ superblock.log_nonce ^ superblock.epoch << 32)
            })),

            superblock: RwLock::new(Arc::new(superblock)),
        };
        for (slot, member) in &members.superblock().members {
            members.meters[slot.index()].checksum_errors.store(member.checksum_errors, Relaxed);
            members.meters[slot.index()].io_errors.store(member.io_errors, Relaxed);
        }
        members
    }

    /// A member that is out but has missed nothing is as good as any once it is admitted.
    pub(super) fn down_after_admission(&self) -> usize {
        let superblock = self.superblock();
        let whole =
            superblock.slots(|member| member.standing == Standing::Ok || member.missed.is_empty());
        superblock.members.len() - (whole & self.attached()).len()
    }

    pub fn refuse_changes(&self, why: &str) {
        self.read_only.get_or_init(|| why.into());
    }

    pub fn refuse_changes_as_stale(&self) {
        self.refuse_changes(TOO_STALE);
    }
}

const TOO_STALE: &str = "too many members are absent or stale, so some files may not be readable; bring the absent ones back and mount again";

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

/// When all disks lose power a moment apart, the first to be noticed is marked out by an update
/// that never ends. Nothing went on without it, so it must not count as one of the M.
fn take_back_unacted_marks(superblock: &mut Superblock, present: Slots) {
    for (_, member) in superblock.members.iter_mut().filter(|(slot, _)| present.has(**slot)) {
        let is_unacted = !superblock.settled && member.left_epoch + 1 >= superblock.epoch;
        if is_unacted && member.standing == Standing::Out && member.missed.is_empty() {
            member.standing = Standing::Ok;
        }
    }
}

fn check_distinct(candidates: &[Candidate]) -> Result<()> {
    for (index, candidate) in candidates.iter().enumerate() {
        if let Some(twin) = candidates[..index].iter().find(|other| other.slot == candidate.slot) {
            refuse!(
                "{:?} and {:?} are copies of the same {}; give only one",
                twin.path(),
                candidate.path(),
                twin.slot
            );
        }
    }
    Ok(())
}

/// Refuses too few members, and otherwise says why they may not be written, if so.
fn judge(
    superblock: &Superblock,
    present: Slots,
    notes: &[String],
    options: &Options,
) -> Result<Option<String>> {
    let absent = superblock.slots(|_| true) - present;
    if absent.len() > superblock.weakest_parity.into() {
        let describe = |slot: Slot| {
            let member = &superblock.members[&slot];
            let state = if member.standing == Standing::Failed {
                "was failed by hand"
            } else {
                "is missing"
            };
            format!("{slot} ({:?}) {state}", member.path)
        };
        refuse!(
            "too few members: {} of {} are usable and {} are needed: {}. Bring them back (`vafs \
             rebuild` takes back failed ones), or copy out what is left with `vafs salvage`",
            present.len(),
            superblock.members.len(),
            superblock.members.len() - usize::from(superblock.weakest_parity),
            absent.iter().map(describe).chain(notes.iter().cloned()).collect::<Vec<_>>().join("; ")
        );
    }
    let may_be_old = present.len() * 2 <= superblock.members.len()
        && !(absent & superblock.slots(|member| member.is_admitted())).is_empty();
    Ok(if options.read_only {
        Some(
            if may_be_old {
                "it was opened read-only, and the data may be old"
            } else {
                "it was opened read-only"
            }
            .into(),
        )
    } else if !superblock.features.allow_writing() {
        Some("it uses a feature that this vafs can read but not write".into())
    } else if may_be_old && !options.force {
        Some("the absent members may have gone on without these, so the data may be old; writing takes --force".into())
    } else {
        None
    })
}
