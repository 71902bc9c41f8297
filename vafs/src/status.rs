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
    /// The health of an array.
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
    /// The health of a member.
    MemberState {
        /// In use and up to date.
        Ok = "ok",
        /// Present, but it missed changes.
        Stale = "stale",
        /// Taken out of use, by `degrade` or because it had an I/O error or hung.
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
        /// Only the newer snapshot has the path.
        Added = "added",
        /// Its contents or attributes differ.
        Changed = "changed",
        /// The file has another path in the newer snapshot.
        Renamed = "renamed",
        /// Only the older snapshot has the path.
        Removed = "removed",
    }
}

/// A read-only copy of a volume at one moment. The field names are keys of `vafs snapshot list --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name in `.snapshots`.
    pub name: String,
    /// The path of its volume.
    pub volume: String,
    /// When it was taken, in seconds since 1970.
    pub time: i64,
    /// An id that stays the same in every array that receives the snapshot.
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
    /// The names of the snapshots that have this version, oldest first.
    pub snapshots: Vec<String>,
    /// Whether the path is like this now.
    pub present: bool,
    /// Its length.
    pub size_bytes: u64,
    /// Its modification time, in seconds since 1970.
    pub mtime: i64,
}

/// A volume's quota, its reservation, and the limits on its owner's snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeLimits {
    /// The most that its present files may hold.
    pub quota_bytes: Option<u64>,
    /// The space that is reserved for this volume, which nothing else may use.
    pub reserved_bytes: u64,
    /// How many snapshots its owner may have taken. By default 32.
    pub owner_snapshots: u32,
    /// The owner cannot take a snapshot while the volume's snapshots hold this much. `None` makes the quota the limit.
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
    /// The usage that counts against its quota.
    pub used_bytes: u64,
    /// How many snapshots it has.
    pub snapshots: u64,
    /// About how much data only its snapshots hold.
    pub snapshot_bytes: u64,
    /// Its snapshot schedule, if it has one.
    pub snapshot_schedule: Option<String>,
    /// Its limits.
    #[serde(flatten)]
    pub limits: VolumeLimits,
}

/// The redundancy that an object is to have. The field names are keys of `vafs policy --json`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Redundancy {
    /// How many members can fail without losing the object.
    pub parity: u8,
    /// Whether it is to be on every member, however many there are.
    pub mirror: bool,
    /// Whether `parity` is the array's own, because no policy applies.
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
    /// The path in the newer snapshot, or in the older one if it was removed.
    pub path: String,
    /// The path in the older snapshot, if the file was renamed.
    pub old_path: Option<String>,
}

/// Unfinished work or damage that may need the owner. The most urgent kind comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Trouble {
    /// The array has given up its last changes, and takes no more until it is mounted again.
    Stopped,
    /// Changes cannot be written to the members yet, and wait in memory.
    Unwritten,
    /// The files are being put back as a snapshot has them, which cannot be cancelled.
    Reverting,
    /// A rollback, restore or receive has not finished.
    Patching,
    /// Some files are damaged.
    Damaged,
    /// Some files are damaged, but only in snapshots.
    DamagedInSnapshots,
    /// Bad sectors hide some subfiles of a member.
    HiddenSubfiles,
    /// A restripe has not finished.
    Restriping,
    /// Some files could not be given the redundancy of their policy.
    PolicyUnmet,
}

/// The state of an array at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The array's id.
    pub array: String,
    /// The array's health.
    pub state: State,
    /// How many members the array is configured to be able to lose.
    pub parity: u8,
    /// How many more members may fail before the weakest file is lost.
    pub can_lose: u8,
    /// Why the array takes no changes, if it takes none.
    pub read_only: Option<String>,
    /// Whether several hosts may reach it, so that it has a lease.
    #[serde(default)]
    pub shared: bool,
    /// The host that holds the lease, or that held it last and did not release it.
    #[serde(default)]
    pub owner: Option<String>,
    /// Whether this host had the lease and has lost it. Every call then fails.
    #[serde(default)]
    pub lease_lost: bool,
    /// How much data the array can hold.
    pub total_bytes: u64,
    /// How much more data the array can hold.
    pub free_bytes: u64,
    /// About how much data awaits a restripe.
    pub old_layout_bytes: u64,
    /// Whether a restripe has begun and not ended.
    pub restriping: bool,
    /// Whether the array has an older format that `upgrade` would improve.
    #[serde(default)]
    pub upgradable: bool,
    /// Each member, by number.
    pub members: Vec<MemberStatus>,
    /// The block cache's counters since the array was opened.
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
    /// The most urgent trouble, apart from members that are down.
    #[serde(default)]
    pub trouble: Option<Trouble>,
    /// How many snapshots it has.
    #[serde(default)]
    pub snapshots: u64,
    /// About how much data only snapshots hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// The root volume's snapshot schedule, if it has one.
    #[serde(default)]
    pub snapshot_schedule: Option<String>,
    /// Whether a rollback, restore or receive is changing the files. Changes by programs wait until it ends.
    #[serde(default)]
    pub patching: bool,
    /// The volumes besides the root, by path.
    #[serde(default)]
    pub volumes: Vec<Volume>,
    /// By how much the volumes' unused quotas exceed the space that is available.
    #[serde(default)]
    pub overcommitted_bytes: u64,
    /// The space that is reserved for volumes and that they have not used yet. It does not count as free.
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
    /// The member's health.
    pub state: MemberState,
    /// Whether it is being emptied by `remove`.
    pub leaving: bool,
    /// Its serial number, if it is a device that has one.
    #[serde(default)]
    pub serial: Option<String>,
    /// The path of its old disk, while that disk is still in use during a `replace`.
    #[serde(default)]
    pub replaces: Option<String>,
    /// The blocks, headers, records and names that were found wrong on it.
    pub checksum_errors: u64,
    /// The calls that it failed.
    pub io_errors: u64,
    /// The size of its filesystem; 0 while it is not in use.
    pub total_bytes: u64,
    /// The free space on its filesystem.
    pub free_bytes: u64,
    /// What was read from it since the array was opened.
    pub read_bytes: u64,
    /// What was written to it since the array was opened.
    pub written_bytes: u64,
    /// The calls made on it since the array was opened.
    pub calls: u64,
}

/// The block cache's counters.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// Blocks that were found in the cache.
    pub hits: u64,
    /// Blocks that were not found in the cache.
    pub misses: u64,
    /// Blocks that were computed from parity.
    pub reconstructed_blocks: u64,
}

/// The progress of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// What it does.
    pub kind: JobKind,
    /// How much data the job has processed.
    pub done_bytes: u64,
    /// An estimate of how much data it has to process in all.
    pub total_bytes: u64,
    /// Whether it waits for `resume`.
    pub paused: bool,
    /// Its speed limit, in bytes a second.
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
    /// The files that it found on members but that do not belong to the array.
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
    /// Its inode number on the member, according to the subfile link.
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
    /// The generation of the array's shape when this range was placed. Each `add`, `remove` and `reshape` starts a new
    /// generation.
    pub generation: u64,
    /// How many of its members hold data in each group.
    pub data: u8,
    /// How much of the file goes to one member before the next member is used.
    pub chunk_bytes: u64,
    /// How much each member holds before parity moves to the next member. That stretch is called a turn.
    pub turn_bytes: u64,
    /// Its members' numbers, as the first group uses them: for data, then for parity. After every
    /// `turn_bytes` on each member, the list rotates left by one.
    pub members: Vec<u8>,
}

/// Which parts of a member on a bare device are in use.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceMap {
    /// The id of its array.
    pub array: String,
    /// Its member number in that array.
    pub member: u8,
    /// Its size, not counting the space for its own metadata.
    pub total_bytes: u64,
    /// How much of `total_bytes` is free.
    pub free_bytes: u64,
    /// The device is divided into equal parts. This is how full each part is, from the front to the back.
    pub used_percent: Vec<u8>,
}
