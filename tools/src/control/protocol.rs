//! The messages of the control socket: a request and its reply, each one line of JSON. The protocol is private, and may
//! change with any build.

use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, Read, Write};
use vafs::{
    DeviceMap, Inspection, JobKind, PathVersion, Redundancy, Report, Snapshot, Status, Volume,
};

pub const MAX_REQUEST_BYTES: u64 = 16 << 20;
pub const MAX_REPLY_BYTES: u64 = 256 << 20;
pub const MAX_CHUNK_BYTES: usize = 256 << 10;

/// A request to the daemon. Paths are `OsString`s, which survive JSON even if they are not UTF-8.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status,
    Sync,
    Degrade {
        number: u8,
        force: bool,
    },
    Rebuild {
        force: bool,
    },
    Replace {
        number: u8,
        with: OsString,
        force: bool,
        wipe: bool,
    },
    Scrub {
        dry_run: bool,
        paths: Vec<OsString>,
    },
    Add {
        disks: Vec<OsString>,
        wipe: bool,
    },
    Remove {
        number: u8,
    },
    Reshape {
        parity: u8,
    },
    Cancel,
    Pause,
    Resume,
    /// Sets the speed limit, in bytes a second, for one kind of job. Without `kind`, sets it for the running job.
    Limit {
        bytes: Option<u64>,
        kind: Option<JobKind>,
    },
    GiveUp,
    Upgrade,
    Inspect {
        path: OsString,
    },
    InspectDevice {
        path: OsString,
    },
    Remount {
        flags: u32,
        read_only: bool,
        force: bool,
    },
    Snapshot(Volumes, SnapshotRequest),
    Volume(VolumeRequest),
    /// Returns the policy of a path, after changing it if `set` is given.
    Policy {
        path: OsString,
        set: Option<PolicyChoice>,
    },
    /// The daemon replies at once, then writes the send stream through `Chunks`, and then replies again with the
    /// result.
    Send {
        volumes: Volumes,
        name: String,
        from: Option<String>,
    },
    /// Answered like `Send`, but the chunks hold the text to print.
    Diff {
        volumes: Volumes,
        old: String,
        new: Option<String>,
        json: bool,
    },
    /// The daemon replies at once. The client then writes the send stream and nothing more, and the daemon replies
    /// again with the result.
    Receive {
        volumes: Volumes,
        name: Option<String>,
    },
    /// Answered when no job is left.
    Wait,
    /// Answered at once, and again when the members have been released.
    AwaitExit,
}

/// The values of `--volume` and `--all-volumes`. An empty path means the root volume.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Volumes {
    pub path: OsString,
    pub all: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PolicyChoice {
    Parity(u8),
    Mirror,
    Inherit,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Limit {
    Lifted,
    Bytes(u64),
}

/// New limits for a volume. A field that is `None` leaves its limit unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LimitChange {
    pub quota: Option<Limit>,
    pub reserve: Option<Limit>,
    pub owner_snapshots: Option<u32>,
    pub owner_snapshot_size: Option<Limit>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum VolumeRequest {
    Create { path: OsString, limits: LimitChange, owner: Option<(u32, u32)> },
    Set { path: OsString, limits: LimitChange, recount: bool },
    List,
    Delete { path: OsString, force: bool },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create {
        name: Option<String>,
    },
    List,
    Delete {
        names: Vec<String>,
        dry_run: bool,
    },
    Rollback {
        name: String,
        discard_later: bool,
    },
    Restore {
        name: String,
        paths: Vec<OsString>,
    },
    Versions {
        path: OsString,
    },
    Hold {
        name: String,
        is_held: bool,
    },
    /// Returns the schedule, after changing it if `rule` is given.
    Schedule {
        rule: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    NothingToDo,
    Cancelled(JobKind),
    /// `Cancel` has undone a rollback, a restore or a receive.
    Undone,
    WouldFree(u64),
    Versions(Vec<PathVersion>),
    /// `fixed` holds the options that the daemon was mounted with and that a remount cannot change.
    Remounted {
        fixed: Vec<String>,
    },
    Status(Box<Overview>),
    Report(Report),
    Inspection(Inspection),
    DeviceMap(DeviceMap),
    Created {
        snapshots: Vec<Snapshot>,
        /// The volumes whose roots have an entry that hides `.snapshots`.
        covered: Vec<String>,
        left_out: Vec<String>,
    },
    /// A send has ended. Holds the paths of the volumes that were left out.
    Sent(Vec<String>),
    Taken(Vec<Snapshot>),
    RolledBack {
        /// For each volume: its path, and what became of its files from before the rollback.
        formers: Vec<(String, Former)>,
        left_out: Vec<String>,
    },
    Schedules {
        /// For each volume: its path, and its schedule if it has one.
        rules: Vec<(String, Option<String>)>,
        /// Whether volumes that are created later get a schedule.
        covers_later: bool,
        /// The nested volumes that have no schedule.
        left_out: Vec<String>,
    },
    Volumes(Vec<Volume>),
    Policy(Redundancy),
    Snapshots(Vec<Listed>),
    Failed(String),
}

/// What has become of the files from before a rollback.
#[derive(Debug, Serialize, Deserialize)]
pub enum Former {
    Kept(Snapshot),
    /// The files were discarded, along with this many later snapshots.
    Discarded(usize),
}

/// These are the keys of `snapshot list --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    #[serde(flatten)]
    pub snapshot: Snapshot,
    pub unique_bytes: u64,
}

/// Writes data in chunks that each begin with their length. A length of 0 marks the end, so that a reply can follow on
/// the same socket.
pub struct Chunks<W>(pub W);

impl<W: Write> Chunks<W> {
    pub fn end(mut self) -> io::Result<()> {
        self.0.write_all(&0_u32.to_le_bytes())
    }
}

impl<W: Write> Write for Chunks<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(MAX_CHUNK_BYTES)];
        if !bytes.is_empty() {
            self.0.write_all(&(bytes.len() as u32).to_le_bytes())?;
            self.0.write_all(bytes)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Reads one chunk that `Chunks` wrote. At the end of the data, `chunk` is left empty.
pub fn read_chunk(mut from: impl Read, chunk: &mut Vec<u8>) -> io::Result<()> {
    let mut len = [0; 4];
    from.read_exact(&mut len)?;
    chunk.resize((u32::from_le_bytes(len) as usize).min(MAX_CHUNK_BYTES), 0);
    from.read_exact(chunk)
}

/// The status of an array and of its daemon. These are the keys of `status --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    pub mounted_at: Option<String>,
    pub pid: Option<u32>,
    pub log: Option<String>,
}
