//! Looks for the members and predecessors of an open array that are away.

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

/// One that is away is looked for this often.
const SEARCH_INTERVAL: Duration = Duration::from_secs(10);

pub struct Finder {
    members: Arc<Members>,
    /// The paths that were given at mount or since.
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

    /// The paths that were given at mount and are not in use, at least as they are spelled.
    pub fn unused_paths(&self) -> Vec<PathBuf> {
        let in_use = self.members.disks().paths_in_use();
        let mut paths = self.paths.lock().clone();
        paths.retain(|path| !in_use.contains(path));
        paths
    }

    /// Whether a candidate is a detached member of this array, and may come back.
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

    /// Finds members that have come back to a path that was given at mount, or to any if the array finds its devices.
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
        // Under the name of a failed one there may be another by now.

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

    /// Where members that are away may be by now, if the array looks for them itself: devices with its
    /// label, and blank ones with a member's serial. Unless `is_thorough`, it only reads those that are new.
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

    /// Whether a device of another array has taken a path. A probe would keep that one out of it for a moment.
    pub fn is_taken_by_another(&self, path: &Path) -> bool {
        let owner = |path: &Path, options: &Options| {
            options.disks.open(path).ok()?.device()?.owner().ok()?
        };
        let answers =
            look_at_all(&[path.to_owned()], self.members.options(), owner).unwrap_or_default();
        matches!(answers[..], [Some(Some(owner))] if owner.array != self.members.array_id())
    }

    /// Refuses a path that leads to a disk in use, under whatever name.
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

    /// Finds the predecessors that were away and have come back.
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
