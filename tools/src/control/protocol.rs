//! What passes over the control socket: one line of JSON each way. It is private to one build.

use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, Read, Write};
use vafs::{
    DeviceMap, Inspection, JobKind, PathVersion, Redundancy, Report, Snapshot, Status, Volume,
};

pub const MAX_REQUEST_BYTES: u64 = 16 << 20;
pub const MAX_REPLY_BYTES: u64 = 256 << 20;
pub const MAX_CHUNK_BYTES: usize = 256 << 10;

/// Paths are `OsString`, which JSON carries whatever their bytes.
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
    /// Without a kind, it is for the job that runs.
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
    /// Without `set`, it only asks.
    Policy {
        path: OsString,
        set: Option<PolicyChoice>,
    },
    /// Answered at once. The stream follows in [`Chunks`], and then another answer.
    Send {
        volumes: Volumes,
        name: String,
        from: Option<String>,
    },
    /// Answered like `Send`, with the text to print.
    Diff {
        volumes: Volumes,
        old: String,
        new: Option<String>,
        json: bool,
    },
    /// Answered at once, and again after the stream, which is all that follows from the client.
    Receive {
        volumes: Volumes,
        name: Option<String>,
    },
    /// Answered when no job is left.
    Wait,
    /// Answered at once, and again when the members have been released.
    AwaitExit,
}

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

/// Those that are `None` stay as they are.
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
    /// Without a rule, it only asks.
    Schedule {
        rule: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    NothingToDo,
    Cancelled(JobKind),
    /// A rollback, a restore or a receive.
    Undone,
    WouldFree(u64),
    Versions(Vec<PathVersion>),
    /// With the daemon's options that no remount can change.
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
    /// With the volumes that it has left out.
    Sent(Vec<String>),
    Taken(Vec<Snapshot>),
    RolledBack {
        /// By volume.
        formers: Vec<(String, Former)>,
        left_out: Vec<String>,
    },
    Schedules {
        /// By volume.
        rules: Vec<(String, Option<String>)>,
        /// Volumes that are made later get one.
        covers_later: bool,
        /// The volumes inside that have none.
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
    /// With so many snapshots.
    Discarded(usize),
}

/// These are the keys of `snapshot list --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    #[serde(flatten)]
    pub snapshot: Snapshot,
    pub unique_bytes: u64,
}

/// Writes each piece of a stream after its length, so that an answer can follow the last.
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

/// Reads what [`Chunks`] wrote for one piece, which is nothing after the last.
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
