//! What passes over the control socket: one line of JSON each way. It is private to one build.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use vafs::{Inspection, JobKind, Report, Status};

pub const MAX_REQUEST_BYTES: u64 = 16 << 20;
pub const MAX_REPLY_BYTES: u64 = 256 << 20;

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
    },
    Scrub {
        dry_run: bool,
        paths: Vec<OsString>,
    },
    Add {
        disks: Vec<OsString>,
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
    Limit {
        bytes: Option<u64>,
    },
    Inspect {
        path: OsString,
    },
    Remount {
        flags: u32,
        read_only: bool,
        force: bool,
    },
    /// Answered when no job is left.
    Wait,
    /// Answered at once, and again when the members have been released.
    AwaitExit,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    NothingToDo,
    Cancelled(JobKind),
    /// With the daemon's options that no remount can change.
    Remounted {
        fixed: Vec<String>,
    },
    Status(Box<Overview>),
    Report(Report),
    Inspection(Inspection),
    Failed(String),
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

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(from: impl Read, max_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if BufReader::new(from.take(max_bytes)).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}
