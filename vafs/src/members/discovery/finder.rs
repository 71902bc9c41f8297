//! Looks for the absent members of an open array, and for absent predecessors (old disks that are being replaced).

use super::devices::{Sightings, fingerprints};
use super::outsiders::look_at_all;
use super::predecessors::look_for;
use super::probe::{Candidate, Probe, probe_all};
use crate::error::{Result, refuse};
use crate::format::superblock::Standing;
use crate::members::Members;
use crate::options::Options;
use crate::types::{Slot, Slots};
use member_fs::Access;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use threads::{Instant, Mutex};

/// How often absent predecessors are looked for.
const SEARCH_INTERVAL: Duration = Duration::from_secs(10);

pub struct Finder {
    members: Arc<Members>,
    /// Where to look: the paths given at mount, and those added by `watch_path`.
    paths: Mutex<Vec<PathBuf>>,
    sightings: Mutex<Sightings>,
    predecessors_searched_at: Mutex<Option<Instant>>,
}

impl Finder {
    pub fn new(members: Arc<Members>, paths: &[PathBuf]) -> Self {
        let absolute = |path: &PathBuf| std::path::absolute(path).unwrap_or_else(|_| path.clone());
        Self {
            members,
            paths: Mutex::new(paths.iter().map(absolute).collect()),
            sightings: Mutex::default(),
            predecessors_searched_at: Mutex::default(),
        }
    }

    /// Adds a path at which absent members are looked for.
    pub fn watch_path(&self, path: &Path) {
        let mut paths = self.paths.lock();
        if !paths.iter().any(|known| known == path) {
            paths.push(path.to_owned());
        }
    }

    /// The watched paths at which no disk is open. Paths are compared as written, without resolving symlinks.
    pub fn unused_paths(&self) -> Vec<PathBuf> {
        let in_use = self.members.disks().paths_in_use();
        let mut paths = self.paths.lock().clone();
        paths.retain(|path| !in_use.contains(path));
        paths
    }

    /// Whether a candidate is a detached member of this array that may come back. Fails if it is a member that was
    /// written without the others.
    pub fn recognises(&self, candidate: &Candidate) -> Result<bool> {
        let superblock = self.members.superblock();
        let member = superblock
            .members
            .get(&candidate.slot)
            .filter(|_| candidate.superblock.array == self.members.array_id());
        if member.is_none_or(|member| Some(member.identity) != candidate.identity())
            || self.members.attached().has(candidate.slot)
        {
            return Ok(false);
        }
        if candidate.has_forked_from(&superblock)
            || candidate.superblock.epoch > superblock.epoch + 1
        {
            refuse!(
                "{:?} was written without the other members, and is never merged with them; to \
                 give up what it holds, empty it and run `vafs rebuild`",
                candidate.path()
            );
        }
        Ok(true)
    }

    /// Finds absent members that have come back. Looks at the watched paths, and with `finds_devices` at the host's
    /// other devices too. Skips members that were failed by hand or whose pause after a failure has not ended.
    pub fn look_for_returned(&self) -> Vec<Candidate> {
        let superblock = self.members.superblock();
        let now = Instant::now();
        let is_due = |&slot: &Slot| !self.members.disks.is_paused(slot, now);
        let awaited: Slots = (superblock.slots(|member| member.standing != Standing::Failed)
            - self.members.attached())
        .iter()
        .filter(is_due)
        .collect();
        if awaited.is_empty() {
            return Vec::new();
        }
        let is_failed = |path: &PathBuf| {
            superblock
                .members
                .values()
                .any(|member| member.standing == Standing::Failed && member.path == *path)
        };
        let access = if self.members.read_only().is_some() { Access::Read } else { Access::Write };
        let mut paths = self.unused_paths();
        let has_devices = !superblock.serials.is_empty();
        paths.retain(|path| !(is_failed(path) || has_devices && self.is_taken_by_another(path)));
        // These devices are not filtered by `is_failed`: a failed member's device name may belong to
        // another disk by now.

        let found: Vec<_> =
            self.found_devices(false).into_iter().filter(|path| !paths.contains(path)).collect();
        let paths = paths.into_iter().chain(found);
        let probes =
            paths.filter_map(|path| probe_all(&[path], self.members.options(), access).ok()?.pop());
        let returned = probes.filter_map(|probe| match probe {
            Probe::Member(it) if awaited.has(it.slot) && self.recognises(&it).unwrap_or(false) => {
                Some(it)
            }
            _ => None,
        });
        returned.collect()
    }

    /// The host's unused devices that may be absent members. Empty unless the option `finds_devices` is set.
    ///
    /// Returns the devices that have this array's label, and reads only devices that it has not seen before. With
    /// `is_thorough` it reads every device again, and also returns unlabelled ones that have a member's serial number.
    pub fn found_devices(&self, is_thorough: bool) -> Vec<PathBuf> {
        let mut sightings =
            if is_thorough { Sightings::default() } else { self.sightings.lock().clone() };
        if !self.members.options().finds_devices
            || sightings.refresh(self.members.options()).is_err()
        {
            return Vec::new();
        }
        let (superblock, in_use) = (self.members.superblock(), self.members.disks().paths_in_use());
        let mut paths = sightings.paths(|it| match (it.owner, &it.serial) {
            (Some(owner), _) => owner.array == self.members.array_id(),
            (None, serial) => {
                is_thorough
                    && superblock.serials.values().any(|known| Some(known) == serial.as_ref())
            }
        });
        *self.sightings.lock() = sightings;
        paths.retain(|path| !in_use.contains(path));
        paths
    }

    /// Whether `path` now leads to a device of another array. Check this before probing: a probe locks the device,
    /// which would keep the other array from opening it for a moment.
    pub fn is_taken_by_another(&self, path: &Path) -> bool {
        let owner = |path: &Path, options: &Options| {
            options.disks.open(path).ok()?.device()?.owner().ok()?
        };
        let answers =
            look_at_all(&[path.to_owned()], self.members.options(), owner).unwrap_or_default();
        matches!(answers[..], [Some(Some(owner))] if owner.array != self.members.array_id())
    }

    /// Fails if any of `paths` is a device that this array has open, even under another name, or is a copy of one.
    pub fn check_not_in_use(&self, paths: &[PathBuf]) -> Result<()> {
        let disks: Vec<_> = self.members.disks.all().collect();
        for (path, fingerprint) in paths.iter().zip(fingerprints(paths, self.members.options())?) {
            if let Some(disk) =
                disks.iter().find(|it| fingerprint.is_some() && it.fingerprint == fingerprint)
            {
                refuse!(
                    "{path:?} is {}, which is in use as {:?}, or a copy of it; nothing was changed",
                    disk.stamp.slot,
                    disk.location().path
                );
            }
        }
        Ok(())
    }

    /// Finds absent predecessors that have come back. Searches at most once every `SEARCH_INTERVAL`.
    pub fn look_for_predecessors(&self) -> Vec<Candidate> {
        let superblock = self.members.superblock();
        let mut away = superblock
            .predecessors
            .iter()
            .filter(|it| !self.members.disks().with_predecessor().has(*it.0))
            .peekable();
        let is_due =
            self.predecessors_searched_at.lock().is_none_or(|at| at.elapsed() >= SEARCH_INTERVAL);
        if away.peek().is_none() || !is_due {
            return Vec::new();
        }
        *self.predecessors_searched_at.lock() = Some(Instant::now());
        let in_use = self.members.disks().paths_in_use();
        away.filter(|it| {
            !in_use.contains(&it.1.member.path) && !self.is_taken_by_another(&it.1.member.path)
        })
        .filter_map(|it| look_for(&it.1.member, &superblock, self.members.options(), Access::Read))
        .collect()
    }
}
