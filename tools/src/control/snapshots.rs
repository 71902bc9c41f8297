//! Carries out the requests for snapshots, and those that come with a stream.

use super::protocol::{self, Chunks, Listed, MAX_CHUNK_BYTES, Reply, SnapshotRequest, Volumes};
use crate::outcome::{Failure, Result};
use std::io::{self, BufWriter};
use std::os::unix::net::UnixStream;
use vafs::{Difference, Fs, Schedule, Snapshots};

/// Only `receive` gives both a meaning: it puts all volumes of a stream into one.
fn chosen(fs: &Fs, volumes: &Volumes) -> Result<Snapshots> {
    if volumes.all && !volumes.path.is_empty() {
        return Err(Failure::new("--all-volumes means every one, so leave out --volume"));
    }
    Ok(fs.snapshots().of_volume(volumes.path.as_ref())?)
}

/// The volumes that have a snapshot of one of these names. If none has one of them, the first says so.
/// Owners choose their names by themselves, so theirs do not count among many volumes.
fn having(all: Vec<Snapshots>, names: &[&str]) -> Result<Vec<(Snapshots, Vec<String>)>> {
    let is_one = all.len() == 1;
    let own = |it: Snapshots| {
        let listed = it
            .list()
            .into_iter()
            .filter(|snapshot| is_one || !snapshot.by_owner)
            .map(|snapshot| snapshot.name);
        let names: Vec<_> = listed.filter(|name| names.contains(&&**name)).collect();
        (!names.is_empty()).then_some((it, names))
    };
    let first = all[0].clone();
    let found: Vec<_> = all.into_iter().filter_map(own).collect();
    match names.iter().find(|&name| !found.iter().any(|it| it.1.iter().any(|own| own == name))) {
        Some(name) => Ok(vec![(first, vec![name.to_string()])]),
        None => Ok(found),
    }
}

fn from_root(mut difference: Difference, volume: &str) -> Difference {
    for path in difference.old_path.iter_mut().chain([&mut difference.path]) {
        path.insert_str(0, volume.trim_end_matches('/'));
    }
    difference
}

pub fn execute(fs: &Fs, volumes: &Volumes, request: SnapshotRequest) -> Result<Reply> {
    let first = chosen(fs, volumes)?;
    let all = if volumes.all { first.of_all_volumes() } else { vec![first.clone()] };
    Ok(match request {
        SnapshotRequest::Create { name } => {
            let (snapshots, left_out) = match volumes.all {
                true => (first.create_in_all_volumes(name.as_deref())?, Vec::new()),
                false => (vec![first.create(name.as_deref())?], first.left_out()),
            };
            let covered = all.iter().filter(|it| it.are_covered()).map(Snapshots::volume).collect();
            Reply::Created { snapshots, covered, left_out }
        }
        SnapshotRequest::List => {
            let measured = all.iter().map(Snapshots::measure).collect::<vafs::Result<Vec<_>>>()?;
            let listed = |(snapshot, unique_bytes)| Listed { snapshot, unique_bytes };
            Reply::Snapshots(measured.into_iter().flatten().map(listed).collect())
        }
        SnapshotRequest::Delete { names } => {
            for (it, names) in having(all, &names.iter().map(String::as_str).collect::<Vec<_>>())? {
                it.delete(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
            }
            Reply::Done
        }
        SnapshotRequest::Diff { old, new } => {
            let mut differences = Vec::new();
            for (it, _) in having(all, &[&old])? {
                let volume = if volumes.all { it.volume() } else { String::new() };
                let own = it.diff(&old, new.as_deref())?.into_iter();
                differences.extend(own.map(|difference| from_root(difference, &volume)));
            }
            Reply::Differences(differences)
        }
        SnapshotRequest::Rollback { name } => {
            let mut befores = Vec::new();
            for (it, _) in having(all, &[&name])? {
                let partly = |error| match befores.len() {
                    0 => Failure::new(error),
                    done => Failure::new(format_args!(
                        "{done} volumes were rolled back, but not {:?} and those after it: {error}",
                        it.volume()
                    )),
                };
                let before = it.rollback(&name).map_err(partly)?;
                befores.push(before);
            }
            Reply::Taken(befores)
        }
        SnapshotRequest::Hold { name, is_held } => {
            having(all, &[&name])?.iter().try_for_each(|(it, _)| it.hold(&name, is_held))?;
            Reply::Done
        }
        SnapshotRequest::Schedule { rule } => {
            if let Some(schedule) = rule.map(|rule| rule.parse::<Schedule>()).transpose()? {
                all.iter().try_for_each(|it| it.set_schedule(schedule))?;
            }
            let rule = |it: &Snapshots| Some(it.schedule()).filter(|it| *it != Schedule::default());
            Reply::Schedules(
                all.iter().map(|it| (it.volume(), rule(it).map(|it| it.to_string()))).collect(),
            )
        }
    })
}

pub fn send(
    fs: &Fs,
    stream: &UnixStream,
    volumes: &Volumes,
    name: &str,
    from: Option<&str>,
) -> io::Result<Reply> {
    protocol::send(stream, &Reply::Done)?;
    let mut out = BufWriter::with_capacity(MAX_CHUNK_BYTES, Chunks(stream));
    let left_out = chosen(fs, volumes).and_then(|it| {
        Ok(match volumes.all {
            true => it.send_all_volumes(name, from, &mut out)?,
            false => it.send(name, from, &mut out).map(|_| it.left_out())?,
        })
    });
    out.into_inner()?.end()?;
    Ok(left_out.map_or_else(|failure| Reply::Failed(failure.message), Reply::Sent))
}

pub fn receive(
    fs: &Fs,
    mut stream: &UnixStream,
    volumes: &Volumes,
    name: Option<&str>,
) -> io::Result<Reply> {
    protocol::send(stream, &Reply::Done)?;
    // The sender may take any time to find what has changed.
    stream.set_read_timeout(None)?;
    let received =
        fs.snapshots().of_volume(volumes.path.as_ref()).and_then(|it| match volumes.all {
            true => it.receive_all_volumes(&mut stream, name),
            false => it.receive(&mut stream, name).map(|snapshot| vec![snapshot]),
        });
    Ok(received.map_or_else(|error| Reply::Failed(error.to_string()), Reply::Taken))
}
