//! What an array says about itself. The field names are the keys of `vafs status --json`.
//!
//! Paths are text here: bytes that are not UTF-8 are replaced.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Defines an enum whose variants are single words in JSON and on a terminal.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name { $($(#[$about])* #[serde(rename = $word)] $variant,)* }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)* })
            }
        }
    };
}

words! {
    /// The verdict on an array.
    State {
        /// All data has the redundancy that was asked for.
        Healthy = "healthy",
        /// All data is there, with less redundancy.
        Degraded = "degraded",
        /// Some data cannot be read.
        Failed = "failed",
    }
}

words! {
    /// The verdict on a member.
    MemberState {
        /// In use and up to date.
        Ok = "ok",
        /// Present, but it missed changes.
        Stale = "stale",
        /// Taken out of use, by `degrade` or because it erred or hung.
        Failed = "failed",
        /// Not found.
        Missing = "missing",
        /// Being brought up to date.
        Rebuilding = "rebuilding",
    }
}

words! {
    /// What a job does.
    JobKind {
        /// Brings members up to date.
        Rebuild = "rebuild",
        /// Verifies and repairs.
        Scrub = "scrub",
        /// Moves files to the array's new shape.
        Restripe = "restripe",
    }
}

words! {
    /// How a path differs between two snapshots.
    DifferenceKind {
        /// Only the newer has it.
        Added = "added",
        /// Its contents or attributes differ.
        Changed = "changed",
        /// It has another path in the newer.
        Renamed = "renamed",
        /// Only the older has it.
        Removed = "removed",
    }
}

/// One instant of a tree. The field names are keys of `vafs snapshot list --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name in `.snapshots`.
    pub name: String,
    /// The path of the tree that it is of.
    pub volume: String,
    /// When it was taken, in seconds since 1970.
    pub time: i64,
    /// What it is known by in every array that has received it.
    pub id: String,
    /// Whether the schedule took it, and may delete it.
    pub automatic: bool,
    /// Whether it is kept from being deleted.
    pub held: bool,
    /// Whether the owner of its volume took it, and may delete it.
    #[serde(default)]
    pub by_owner: bool,
}

/// One state of a path. The field names are keys of `vafs snapshot versions --json`.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathVersion {
    /// The names of those that have it, oldest first.
    pub snapshots: Vec<String>,
    /// Whether the path is like this now.
    pub present: bool,
    /// Its length.
    pub size_bytes: u64,
    /// Its modification time, in seconds since 1970.
    pub mtime: i64,
}

/// What a volume may take, and what is kept for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeLimits {
    /// The most that its present files may hold.
    pub quota_bytes: Option<u64>,
    /// The room that nothing else may take.
    pub reserved_bytes: u64,
    /// How many snapshots its owner may have taken. By default 32.
    pub owner_snapshots: u32,
    /// The owner can take none while its snapshots hold so much. By default that is the quota.
    pub owner_snapshot_bytes: Option<u64>,
}

impl Default for VolumeLimits {
    fn default() -> Self {
        Self {
            quota_bytes: None,
            reserved_bytes: 0,
            owner_snapshots: 32,
            owner_snapshot_bytes: None,
        }
    }
}

impl VolumeLimits {
    pub(crate) const MAX_BYTES: u64 = 1 << 62;
}

/// A tree with limits and snapshots of its own. The field names are keys of `vafs volume list --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Volume {
    /// Its path from the array's root.
    pub path: String,
    /// What its quota counts.
    pub used_bytes: u64,
    /// How many snapshots it has.
    pub snapshots: u64,
    /// About how much data only they hold.
    pub snapshot_bytes: u64,
    /// The rule by which it takes them, if it has one.
    pub snapshot_schedule: Option<String>,
    /// Its limits.
    #[serde(flatten)]
    pub limits: VolumeLimits,
}

/// The redundancy that an object is to have. The field names are keys of `vafs policy --json`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Redundancy {
    /// How many members it outlives.
    pub parity: u8,
    /// Whether it is to be on every member, however many there are.
    pub mirror: bool,
    /// Whether that is the array's parity, because no policy applies.
    pub array_default: bool,
    /// Whether the policy was set on this directory, and does not come from one above.
    pub set_here: bool,
}

/// One path that differs between two snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Difference {
    /// How it differs.
    pub change: DifferenceKind,
    /// Its path in the newer, unless only the older has it.
    pub path: String,
    /// Its path in the older, if it was renamed.
    pub old_path: Option<String>,
}

/// The state of an array at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The array's id.
    pub array: String,
    /// The verdict.
    pub state: State,
    /// The redundancy asked for.
    pub parity: u8,
    /// How many more members may fail before the weakest file is lost.
    pub can_lose: u8,
    /// Why the array takes no changes, if it takes none.
    pub read_only: Option<String>,
    /// Whether several hosts may reach it, so that it has a lease.
    #[serde(default)]
    pub shared: bool,
    /// The host that has that lease, or that last had it and did not release it.
    #[serde(default)]
    pub owner: Option<String>,
    /// Whether this host had the lease and has lost it. Every call then fails.
    #[serde(default)]
    pub lease_lost: bool,
    /// How much data it can hold.
    pub total_bytes: u64,
    /// How much more it can hold.
    pub free_bytes: u64,
    /// About how much data awaits a restripe.
    pub old_layout_bytes: u64,
    /// Whether a restripe has begun and not ended.
    pub restriping: bool,
    /// Whether `upgrade` has something to give it.
    #[serde(default)]
    pub upgradable: bool,
    /// Each member, by number.
    pub members: Vec<MemberStatus>,
    /// The blinks cache since the array was opened.
    pub cache: CacheStatus,
    /// The job that is running or paused.
    pub job: Option<JobStatus>,
    /// When the last full scrub ended, in seconds since 1970.
    pub last_scrub: Option<i64>,
    /// The files that could not be repaired.
    pub damaged: Vec<String>,
    /// The latest events, oldest first.
    pub events: Vec<Event>,
    /// What the owner should know about how the array is set up.
    pub warnings: Vec<String>,
    /// How many snapshots it has.
    #[serde(default)]
    pub snapshots: u64,
    /// About how much data only snapshots hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// The rule by which it takes snapshots, if it has one.
    #[serde(default)]
    pub snapshot_schedule: Option<String>,
    /// A rollback or a receive has begun to change the files, and programs cannot until it ends.
    #[serde(default)]
    pub patching: bool,
    /// The volumes besides the root, by path.
    #[serde(default)]
    pub volumes: Vec<Volume>,
    /// How much more their quotas let them write than there is room for.
    #[serde(default)]
    pub overcommitted_bytes: u64,
    /// The room that is kept for their reservations, and so is not free.
    #[serde(default)]
    pub withheld_bytes: u64,
}

/// The state of one member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its number, from 1.
    pub number: u8,
    /// Where it is, or last was.
    pub path: String,
    /// The verdict.
    pub state: MemberState,
    /// Whether it is being emptied by `remove`.
    pub leaving: bool,
    /// Its serial number, if it is a device that has one.
    #[serde(default)]
    pub serial: Option<String>,
    /// Its old disk, for as long as that serves after a `replace`.
    #[serde(default)]
    pub replaces: Option<String>,
    /// The blocks, headers, records and names that were found wrong on it.
    pub checksum_errors: u64,
    /// The calls that it failed.
    pub io_errors: u64,
    /// The size of its filesystem; 0 while it is not in use.
    pub total_bytes: u64,
    /// What is free there.
    pub free_bytes: u64,
    /// What was read from it since the array was opened.
    pub read_bytes: u64,
    /// What was written to it since then.
    pub written_bytes: u64,
    /// The calls made on it since then.
    pub calls: u64,
}

/// Counts of blocks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// Found in the cache.
    pub hits: u64,
    /// Not found there.
    pub misses: u64,
    /// Computed from parity.
    pub reconstructed_blocks: u64,
}

/// The progress of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// What it does.
    pub kind: JobKind,
    /// How much it has been through.
    pub done_bytes: u64,
    /// An estimate of the whole.
    pub total_bytes: u64,
    /// Whether it waits for `resume`.
    pub paused: bool,
    /// The most that it may do in a second.
    pub limit_bytes: Option<u64>,
}

/// What a job or a salvage did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The files and directories that it visited.
    pub objects: u64,
    /// The data that it went through.
    pub bytes: u64,
    /// The blocks, headers, records and names that it put right, or in a dry run would have.
    pub repaired: u64,
    /// The files that it could not recover.
    pub lost: Vec<String>,
    /// What it found on members that is not the array's.
    pub strays: Vec<String>,
    /// The files that a salvage has copied without some of their xattrs, each with the reason.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub without_xattrs: BTreeMap<String, String>,
}

/// Something that happened to the array.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// When, in seconds since 1970.
    pub time: i64,
    /// `failure`, `return`, `repair`, `damage`, `stray`, `slow`, `completion`, `low-space`, `quota`,
    /// `snapshot` or `lease`.
    pub kind: String,
    /// The member that it concerns.
    pub member: Option<u8>,
    /// A sentence for people.
    pub message: String,
}

/// What `df` shows. Sizes are of data, without parity.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Capacity {
    /// What the array can hold.
    pub total_bytes: u64,
    /// What can still be written.
    pub free_bytes: u64,
    /// How many objects it can hold.
    pub total_inodes: u64,
    /// How many more objects can be made.
    pub free_inodes: u64,
}

/// Where one object lies.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inspection {
    /// Its inode number.
    pub id: u64,
    /// Its length.
    pub size_bytes: u64,
    /// The commit that last changed it.
    pub commit: u64,
    /// Whether its contents are in its header.
    pub stuffed: bool,
    /// Its subfile on each member.
    pub subfiles: Vec<Subfile>,
    /// Its layouts, in order. Between them are holes.
    pub ranges: Vec<LayoutRange>,
    /// The path of its volume.
    #[serde(default)]
    pub volume: String,
    /// What its policy asks for.
    #[serde(default)]
    pub policy: Redundancy,
}

/// One member's share of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subfile {
    /// The member's number.
    pub member: u8,
    /// Its path under `.vafs`.
    pub path: String,
    /// Its inode number there, according to the subfile link.
    pub inode: Option<u64>,
    /// Whether it begins with the header.
    pub has_header: bool,
}

/// A range of a file that has one layout.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LayoutRange {
    /// Where it begins.
    pub offset_bytes: u64,
    /// How long it is.
    pub len_bytes: u64,
    /// The shape of the array that it was made for; each `add`, `remove` and `reshape` counts one up.
    pub generation: u64,
    /// How many of its members hold data in each group.
    pub data: u8,
    /// How much one member holds before the next one's turn.
    pub chunk_bytes: u64,
    /// How much one member holds before parity moves on.
    pub turn_bytes: u64,
    /// Its members' numbers, as the first group uses them: for data, then for parity. With each
    /// turn the list rotates left by one.
    pub members: Vec<u8>,
}

/// How a member on a bare device is filled.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceMap {
    /// The id of its array.
    pub array: String,
    /// Its number there.
    pub member: u8,
    /// Its size, less what it needs for itself.
    pub total_bytes: u64,
    /// What is left of that.
    pub free_bytes: u64,
    /// For equal parts of it, from the front.
    pub used_percent: Vec<u8>,
}
