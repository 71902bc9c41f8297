//! Carries out the requests for snapshots, and those that come with a stream.

use super::protocol::{self, Chunks, Listed, MAX_CHUNK_BYTES, Reply, SnapshotRequest};
use crate::outcome::Result;
use std::io::{self, BufWriter};
use std::os::unix::net::UnixStream;
use vafs::Fs;

pub fn execute(fs: &Fs, request: SnapshotRequest) -> Result<Reply> {
    let snapshots = fs.snapshots();
    match request {
        SnapshotRequest::Create { name } => {
            let snapshot = snapshots.create(name.as_deref())?;
            return Ok(Reply::Created { snapshot, is_covered: snapshots.are_covered() });
        }
        SnapshotRequest::List => {
            let listed = |(snapshot, unique_bytes)| Listed { snapshot, unique_bytes };
            return Ok(Reply::Snapshots(snapshots.measure()?.into_iter().map(listed).collect()));
        }
        SnapshotRequest::Delete { names } => {
            snapshots.delete(&names.iter().map(String::as_str).collect::<Vec<_>>())?
        }
        SnapshotRequest::Diff { old, new } => {
            return Ok(Reply::Differences(snapshots.diff(&old, new.as_deref())?));
        }
        SnapshotRequest::Rollback { name } => {
            return Ok(Reply::Snapshot(snapshots.rollback(&name)?));
        }
        SnapshotRequest::Hold { name, is_held } => snapshots.hold(&name, is_held)?,
        SnapshotRequest::Schedule { rule } => snapshots.set_schedule(rule.parse()?)?,
    }
    Ok(Reply::Done)
}

pub fn send(fs: &Fs, stream: &UnixStream, name: &str, from: Option<&str>) -> io::Result<Reply> {
    protocol::send(stream, &Reply::Done)?;
    let mut out = BufWriter::with_capacity(MAX_CHUNK_BYTES, Chunks(stream));
    let sent = fs.snapshots().send(name, from, &mut out);
    out.into_inner()?.end()?;
    Ok(sent.map_or_else(|error| Reply::Failed(error.to_string()), |_| Reply::Done))
}

pub fn receive(fs: &Fs, mut stream: &UnixStream, name: Option<&str>) -> io::Result<Reply> {
    protocol::send(stream, &Reply::Done)?;
    // The sender may take any time to find what has changed.
    stream.set_read_timeout(None)?;
    let received = fs.snapshots().receive(&mut stream, name);
    Ok(received.map_or_else(|error| Reply::Failed(error.to_string()), Reply::Snapshot))
}
