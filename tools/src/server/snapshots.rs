//! Carries out the snapshot requests, including `diff`, `send` and `receive`, which transfer data over the connection.

use crate::control::protocol::{
    Chunks, Former, Listed, MAX_CHUNK_BYTES, Reply, SnapshotRequest, Volumes,
};
use crate::outcome::{Failure, Result};
use crate::{json_lines, view};
use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use vafs::{Difference, Fs, Schedule, Snapshots};

/// The snapshots of the volume that `--volume` names. Refuses `--volume` together with `--all-volumes`. Only `receive`
/// accepts both: it puts all volumes of a send stream below the named one.
fn chosen(fs: &Fs, volumes: &Volumes) -> Result<Snapshots> {
    if volumes.all && !volumes.path.is_empty() {
        return Err(Failure::new("--all-volumes means every one, so leave out --volume"));
    }
    Ok(fs.snapshots().of_volume(volumes.path.as_ref())?)
}

/// The volumes to act on for the snapshot `name`. With `--all-volumes`, those that have such a snapshot; snapshots
/// taken by a volume's owner do not count, because owners choose names independently. Otherwise, or if no volume has
/// it, returns just `first`, which then reports any missing snapshot.
fn having(first: &Snapshots, volumes: &Volumes, name: &str) -> Vec<Snapshots> {
    let mut all = if volumes.all { first.of_all_volumes() } else { Vec::new() };
    all.retain(|it| it.list().iter().any(|snapshot| !snapshot.by_owner && snapshot.name == name));
    if all.is_empty() { vec![first.clone()] } else { all }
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
            let measured =
                if volumes.all { first.measure_in_all_volumes() } else { first.measure() };
            let listed = |(snapshot, unique_bytes)| Listed { snapshot, unique_bytes };
            Reply::Snapshots(measured?.into_iter().map(listed).collect())
        }
        SnapshotRequest::Delete { names, dry_run: true } => {
            let names: Vec<_> = names.iter().map(String::as_str).collect();
            Reply::WouldFree(first.measure_deletion(&names, volumes.all)?)
        }
        SnapshotRequest::Restore { name, paths } => {
            let paths: Vec<_> = paths.into_iter().map(Into::into).collect();
            Reply::Taken(vec![first.restore(&name, &paths)?])
        }
        SnapshotRequest::Versions { path } => Reply::Versions(first.versions(path.as_ref())?),
        SnapshotRequest::Delete { names, .. } => {
            let delete =
                if volumes.all { Snapshots::delete_in_all_volumes } else { Snapshots::delete };
            delete(&first, &names.iter().map(String::as_str).collect::<Vec<_>>())?;
            Reply::Done
        }
        SnapshotRequest::Rollback { name, discard_later } => {
            let (mut formers, chosen) = (Vec::new(), having(&first, volumes, &name));
            chosen
                .iter()
                .filter(|_| discard_later)
                .try_for_each(|it| it.check_discard_later(&name))?;
            for it in chosen {
                let partly = |error: vafs::Error| match formers.len() {
                    0 => Failure::new(error),
                    done => Failure::new(format_args!(
                        "of the volumes, the first {done} rolled back, and the rest did not. For {:?}: {}",
                        it.volume(),
                        error
                            .to_string()
                            .replace("nothing was changed", "nothing was changed there")
                    )),
                };
                let former = match discard_later {
                    true => it.discard_later(&name).map(Former::Discarded),
                    false => it.rollback(&name).map(Former::Kept),
                };
                let former = former.map_err(partly)?;
                formers.push((it.volume(), former));
            }
            let mut left_out = first.left_out();
            left_out.retain(|path| formers.binary_search_by_key(&path, |it| &it.0).is_err());
            Reply::RolledBack { formers, left_out }
        }
        SnapshotRequest::Hold { name, is_held } => {
            let hold = if volumes.all { Snapshots::hold_in_all_volumes } else { Snapshots::hold };
            hold(&first, &name, is_held)?;
            Reply::Done
        }
        SnapshotRequest::Schedule { rule } => {
            if let Some(schedule) = rule.map(|rule| rule.parse::<Schedule>()).transpose()? {
                match volumes.all {
                    true => first.set_schedule_in_all_volumes(schedule)?,
                    false => first.set_schedule(schedule)?,
                }
            }
            let rule = |it: &Snapshots| Some(it.schedule()).filter(|it| *it != Schedule::default());
            let rules = all.iter().map(|it| (it.volume(), rule(it).map(|it| it.to_string())));
            let inside =
                if volumes.all || rule(&first).is_none() { Vec::new() } else { first.left_out() };
            let unscheduled = first.of_all_volumes().into_iter().filter(|it| rule(it).is_none());
            let left_out =
                unscheduled.map(|it| it.volume()).filter(|it| inside.binary_search(it).is_ok());
            let covers_later =
                volumes.all && first.schedule_for_new_volumes() != Schedule::default();
            Reply::Schedules { rules: rules.collect(), covers_later, left_out: left_out.collect() }
        }
    })
}

/// Replies `Done` at once, and sends the output of `write` in chunks. Returns the final reply, for the caller to send.
fn in_chunks(
    stream: &UnixStream,
    write: impl FnOnce(&mut dyn Write) -> Result<Reply>,
) -> io::Result<Reply> {
    json_lines::send(stream, &Reply::Done)?;
    let mut out = BufWriter::with_capacity(MAX_CHUNK_BYTES, Chunks(stream));
    let reply = write(&mut out);
    out.into_inner()?.end()?;
    Ok(reply.unwrap_or_else(|failure| Reply::Failed(failure.message)))
}

/// Sends each difference as soon as it is found, formatted for printing, so that neither side holds the whole list in
/// memory.
pub fn diff(
    fs: &Fs,
    stream: &UnixStream,
    volumes: &Volumes,
    (old, new): (&str, Option<&str>),
    json: bool,
) -> io::Result<Reply> {
    let mut is_first = true;
    in_chunks(stream, |out| {
        for it in having(&chosen(fs, volumes)?, volumes, old) {
            let volume = if volumes.all { it.volume() } else { String::new() };
            it.diff_each(old, new, |difference| -> Result<()> {
                let difference = from_root(difference, &volume);
                if !json {
                    return Ok(writeln!(out, "{}", view::difference(&difference))?);
                }
                let before = if std::mem::take(&mut is_first) { "[" } else { "," };
                let object = serde_json::to_string_pretty(&difference)?.replace('\n', "\n  ");
                Ok(write!(out, "{before}\n  {object}")?)
            })?;
        }
        if json {
            writeln!(out, "{}", if is_first { "[]" } else { "\n]" })?;
        }
        Ok(Reply::Done)
    })
}

pub fn send(
    fs: &Fs,
    stream: &UnixStream,
    volumes: &Volumes,
    name: &str,
    from: Option<&str>,
) -> io::Result<Reply> {
    in_chunks(stream, |out| {
        let it = chosen(fs, volumes)?;
        Ok(Reply::Sent(match volumes.all {
            true => it.send_all_volumes(name, from, out)?,
            false => it.send(name, from, out).map(|_| it.left_out())?,
        }))
    })
}

pub fn receive(
    fs: &Fs,
    mut stream: &UnixStream,
    volumes: &Volumes,
    name: Option<&str>,
) -> io::Result<Reply> {
    json_lines::send(stream, &Reply::Done)?;
    // The sender may take any time to find what has changed.
    stream.set_read_timeout(None)?;
    let received =
        fs.snapshots().of_volume(volumes.path.as_ref()).and_then(|it| match volumes.all {
            true => it.receive_all_volumes(&mut stream, name),
            false => it.receive(&mut stream, name).map(|snapshot| vec![snapshot]),
        });
    Ok(received.map_or_else(|error| Reply::Failed(error.to_string()), Reply::Taken))
}
