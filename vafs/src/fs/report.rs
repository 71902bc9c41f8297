//! Builds the array's status and warnings, using only what is in memory.

use super::Fs;
use crate::block::BLOCK;
use crate::catalog::SNAPSHOTS_NAME;
use crate::format::catalog::Intent;
use crate::format::superblock::{Cursor, Member, Standing};
use crate::members::Disk;
use crate::schedule::Schedule;
use crate::status::{
    JobKind, JobStatus, MemberState, MemberStatus, State, Status, Trouble, Volume,
};
use crate::types::{Size, Slot, Slots};
use std::collections::BTreeMap;
use std::path::PathBuf;

impl Fs {
    /// The state of the array. Touches no member.
    pub fn status(&self) -> Status {
        let members = self.array.members();
        let job = self.jobs.status();
        let superblock = members.superblock();
        let (capacity, unfilled) =
            (self.array.space().capacity(), members.disks().unfilled(members.sound()).len());
        let name = |(id, path): (u64, String)| {
            if path.is_empty() { format!("(inode {id})") } else { path }
        };
        let damaged: Vec<String> = members.history().damaged().into_iter().map(name).collect();
        let restriped =
            job.as_ref().filter(|job| job.kind == JobKind::Restripe).map(|job| job.done_bytes);
        let left = |cursor: Cursor| {
            superblock
                .usage
                .bytes()
                .saturating_sub(restriped.unwrap_or(cursor.done_bytes))
                .max(BLOCK)
        };
        let catalog = self.array.catalog();
        let kept_bytes = superblock.usage.kept_bytes.max(0) as u64;
        let snapshot_bytes = if catalog.snapshots.is_empty() { 0 } else { kept_bytes };
        let mut warnings = self.warnings();
        if capacity.free_bytes < capacity.total_bytes / 10 && !catalog.snapshots.is_empty() {
            warnings.push(format!(
                "little is free, and deleting files gives no room back while snapshots hold them; they \
                 hold {} now. See `vafs snapshot list`",
                Size(snapshot_bytes)
            ));
        }
        let (volumes, withheld_bytes) =
            (self.describe_volumes(), self.array.space().reserved_bytes());
        let left_bytes = |it: &Volume| Some(it.limits.quota_bytes?.saturating_sub(it.used_bytes));
        let promised_bytes = volumes.iter().filter_map(left_bytes).fold(0, u64::saturating_add);
        if let Some((volume, bytes)) = self.array.space().unbacked_reservations().first() {
            warnings.push(format!("the array lacks {} for the reservation of the volume {:?}; free some space, or lower the reservation", Size(*bytes), catalog.path_of(*volume)));
        }
        Status {
            array: format!("{:032x}", superblock.array),
            state: match members.down() {
                down if down > members.tolerance()
                    || !damaged.is_empty()
                    || members.history().has_more_damage() =>
                {
                    State::Failed
                }
                0 if superblock.weakest_parity == superblock.parity && unfilled == 0 => {
                    State::Healthy
                }
                _ => State::Degraded,
            },
            shared: members.ownership().is_shared(),
            owner: members.ownership().owner(),
            lease_lost: members.ownership().has_lost_lease(),
            parity: superblock.parity,
            can_lose: members.tolerance().saturating_sub(members.down() + unfilled) as u8,
            read_only: members
                .read_only()
                .cloned()
                .or_else(|| members.writable().err().map(|error| error.to_string())),
            total_bytes: capacity.total_bytes,
            free_bytes: capacity.free_bytes,
            old_layout_bytes: superblock.restripe.map_or(0, left),
            restriping: superblock.restripe.is_some(),
            upgradable: !members.is_upgraded(),
            members: superblock
                .members
                .iter()
                .map(|(&slot, member)| self.member_status(slot, member, job.as_ref()))
                .collect(),
            cache: self.array.stripes().cache_status(),
            job,
            last_scrub: superblock.last_scrub,
            trouble: self.trouble(&damaged, &volumes),
            damaged,
            events: members.history().events(),
            warnings,
            patching: self.array.catalog_store().is_patching(),
            overcommitted_bytes: promised_bytes
                .saturating_sub(capacity.free_bytes + withheld_bytes),
            withheld_bytes,
            volumes,
            snapshots: self.array.catalog_store().listed(&catalog).count() as u64,
            snapshot_bytes,
            snapshot_schedule: Some(catalog.root_dir.schedule)
                .filter(|it| *it != Schedule::default())
                .map(|it| it.to_string()),
        }
    }

    fn member_status(&self, slot: Slot, member: &Member, job: Option<&JobStatus>) -> MemberStatus {
        let members = self.array.members();
        let (meter, superblock) = (&members.disks().meter(slot), members.superblock());
        let is_attached = members.attached().has(slot);
        let space = self.array.space().of_member(slot).filter(|_| is_attached).unwrap_or_default();
        let state = match (member.standing, job.map(|job| job.kind)) {
            (Standing::Failed, _) => MemberState::Failed,
            _ if !is_attached && members.disks().erred().has(slot) => MemberState::Failed,
            _ if !is_attached => MemberState::Missing,
            (Standing::Ok, job) if member.missed.is_empty() || job == Some(JobKind::Restripe) => {
                MemberState::Ok
            }
            (Standing::Ok | Standing::Behind, Some(JobKind::Rebuild)) => MemberState::Rebuilding,
            _ => MemberState::Stale,
        };
        MemberStatus {
            number: slot.number(),
            path: member.path.to_string_lossy().into_owned(),
            state,
            leaving: member.leaving,
            serial: superblock.serials.get(&slot).filter(|it| !it.is_empty()).cloned(),
            replaces: superblock
                .predecessors
                .get(&slot)
                .map(|it| it.member.path.to_string_lossy().into_owned()),
            checksum_errors: meter.checksum_errors(),
            io_errors: meter.io_errors(),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            read_bytes: meter.read_bytes(),
            written_bytes: meter.written_bytes(),
            calls: meter.calls(),
        }
    }

    fn has_unwritten_changes(&self) -> bool {
        self.array.batches().is_failing() && self.array.members().writable().is_ok()
    }

    fn trouble(&self, damaged: &[String], volumes: &[Volume]) -> Option<Trouble> {
        let members = self.array.members();
        let is_in_snapshot = |path: &String| {
            let volume = path.split_once(&format!("/{SNAPSHOTS_NAME}/")).map(|it| it.0);
            volume.is_some_and(|it| it.is_empty() || volumes.iter().any(|volume| volume.path == it))
        };
        let has_hidden_subfiles = |disk: &Disk| !disk.substitutes().is_empty();
        Some(if self.array.journal().has_lost_streams() || members.history().has_internal_error() {
            Trouble::Stopped
        } else if self.has_unwritten_changes() {
            Trouble::Unwritten
        } else if self.array.catalog_store().is_patching() {
            match self.array.catalog().intent {
                Some(Intent::Revert { .. }) => Trouble::Reverting,
                _ => Trouble::Patching,
            }
        } else if members.history().has_more_damage() || !damaged.iter().all(is_in_snapshot) {
            Trouble::Damaged
        } else if !damaged.is_empty() {
            Trouble::DamagedInSnapshots
        } else if members
            .disks()
            .among(members.attached() - members.unlisted())
            .any(|it| has_hidden_subfiles(&it))
        {
            Trouble::HiddenSubfiles
        } else if members.superblock().restripe.is_some() {
            Trouble::Restriping
        } else if self.jobs.is_policy_job_stuck() || self.array.policy_backlog().is_incomplete() {
            Trouble::PolicyUnmet
        } else {
            return None;
        })
    }

    fn warnings(&self) -> Vec<String> {
        let members = self.array.members();
        let mut by_drive = BTreeMap::<u64, Vec<String>>::new();
        let mut warnings = self.jobs.troubles();
        if self.has_unwritten_changes() {
            warnings.push("changes cannot be written to the members yet, and wait in memory; the log says why".into());
        }
        warnings.extend(self.snapshots.warnings());
        warnings.extend(self.array.journal().warning().map(str::to_owned));
        warnings.extend(
            members.ownership().take_over_warning(&members.superblock(), members.attached().len()),
        );
        for disk in members.disks().among(members.attached() - members.unlisted()) {
            let slot = disk.slot();
            by_drive.entry(disk.drive()).or_default().push(slot.number().to_string());
            warnings.extend(
                disk.warning()
                    .as_ref()
                    .map(|why| format!("{slot} ({:?}) {why}", disk.location().path)),
            );
            if disk.substitutes().has_unfilled() {
                warnings.push(format!("bad sectors hide some subfiles of {slot}, so those files have less redundancy; run `vafs scrub` to write substitutes, or replace the disk if it has no space for them"));
            } else if !disk.substitutes().is_empty() {
                warnings.push(format!("bad sectors hide some subfiles of {slot}, which uses substitutes for them; replace its disk soon"));
            }
            if disk.is_reported_slow() {
                warnings.push(format!("{slot} is far slower than the others; check its disk"));
            }
            if disk.meter().refused_names() > 0 {
                warnings.push(format!(
                    "the filesystem of {slot} refuses some names, so its plain tree lacks them; \
                     the files are as safe as any"
                ));
            }
        }
        for numbers in by_drive.into_values().filter(|numbers| numbers.len() > 1) {
            let numbers = numbers.join(", ");
            warnings.push(format!("members {numbers} share one device, and will fail together"));
        }
        for (slot, old) in members
            .superblock()
            .predecessors
            .iter()
            .filter(|_| !members.history().damaged().is_empty())
        {
            warnings.push(format!(
        "the old disk of {slot} ({:?}) may have the last copy of a damaged file, and stays in use until no file is listed as damaged",
        old.member.path
    ));
        }
        if self.array.policy_backlog().is_incomplete() {
            warnings.push("damage keeps some files from their policy; see `vafs scrub`".into());
        }
        if members.history().has_more_damage() {
            warnings.push("more files are damaged than are listed; `vafs scrub` names all".into());
        }
        warnings
    }

    /// The total space that has been promised to changes on member `number` since the array was opened.
    #[doc(hidden)]
    pub fn promised_bytes(&self, number: u8) -> u64 {
        Slots::ALL
            .iter()
            .find(|it| it.number() == number)
            .map_or(0, |it| self.array.space().promised_bytes(it))
    }

    /// The paths of the members.
    pub fn member_paths(&self) -> Vec<PathBuf> {
        self.array
            .members()
            .superblock()
            .members
            .values()
            .map(|member| member.path.clone())
            .collect()
    }
}
