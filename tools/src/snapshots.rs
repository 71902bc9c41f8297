//! The commands for snapshots, `send` and `receive` among them.

use crate::args::{At, SnapshotCommand};
use crate::control::client::{Client, checked, unexpected};
use crate::control::connection::{Connection, PATIENCE};
use crate::control::protocol::{Reply, Request, SnapshotRequest};
use crate::mount_table;
use crate::outcome::{Failure, Result, say, tell, warn};
use crate::view;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::os::fd::AsFd;
use vafs::{Schedule, Snapshot};

const TEMPLATE: &str = "{msg} {binary_bytes}, {binary_bytes_per_sec}";

fn call(at: &At, request: SnapshotRequest) -> Result<Reply> {
    Client::at(at.at.as_deref())?.call(Request::Snapshot(request))
}

fn snapshot_in(reply: Reply) -> Result<Snapshot> {
    match reply {
        Reply::Snapshot(snapshot) => Ok(snapshot),
        reply => unexpected(reply),
    }
}

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create { name, at } => {
            let (snapshot, is_covered) = match call(&at, SnapshotRequest::Create { name })? {
                Reply::Created { snapshot, is_covered } => (snapshot, is_covered),
                reply => return unexpected(reply),
            };
            say(format_args!("Took snapshot {}.", view::text(&snapshot.name)));
            if is_covered {
                warn(
                    "the root has an entry of its own called .snapshots, which hides them; rename it",
                );
            }
        }
        SnapshotCommand::List { json, at } => match call(&at, SnapshotRequest::List)? {
            Reply::Snapshots(list) if json => say(serde_json::to_string_pretty(&list)?),
            Reply::Snapshots(list) if list.is_empty() => {
                tell("There are no snapshots; `vafs snapshot create` takes one.")
            }
            Reply::Snapshots(list) => say(view::snapshots(&list)),
            reply => return unexpected(reply),
        },
        SnapshotCommand::Delete { mut names, at } => {
            names.sort();
            names.dedup();
            let what = match &names[..] {
                [name] => format!("snapshot {}", view::text(name)),
                _ => format!("{} snapshots", names.len()),
            };
            call(&at, SnapshotRequest::Delete { names })?;
            say(format_args!("Deleted {what}."));
        }
        SnapshotCommand::Diff { old, new, json, at } => {
            match call(&at, SnapshotRequest::Diff { old, new })? {
                Reply::Differences(list) if json => say(serde_json::to_string_pretty(&list)?),
                Reply::Differences(list) => list.iter().map(view::difference).for_each(say),
                reply => return unexpected(reply),
            }
        }
        SnapshotCommand::Rollback { name, at } => {
            let before = snapshot_in(call(&at, SnapshotRequest::Rollback { name: name.clone() })?)?;
            let [name, before] = [name, before.name].map(|name| view::text(&name));
            say(format_args!(
                "Rolled back to {name}. The files from before are in snapshot {before}"
            ));
        }
        SnapshotCommand::Hold { name, release, at } => {
            call(&at, SnapshotRequest::Hold { name: name.clone(), is_held: !release })?;
            let state = if release { "can be deleted" } else { "is held" };
            say(format_args!("Snapshot {} {state}.", view::text(&name)));
        }
        SnapshotCommand::Auto { keep, at } => auto(&at, keep)?,
    }
    Ok(())
}

fn auto(at: &At, keep: Option<Schedule>) -> Result<()> {
    if let Some(schedule) = keep {
        call(at, SnapshotRequest::Schedule { rule: schedule.to_string() })?;
    }
    match Client::at(at.at.as_deref())?.overview()?.status.snapshot_schedule {
        Some(rule) => say(format_args!("Snapshots are taken and kept by the rule {rule}.")),
        None => {
            say("No snapshots are taken by a rule. Those that were stay until they are deleted.")
        }
    }
    Ok(())
}

/// It shows only if stderr is a terminal.
fn progress(what: &'static str) -> Result<ProgressBar> {
    Ok(ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(TEMPLATE)?)
        .with_message(what))
}

fn connect(at: &At, request: Request) -> Result<Connection> {
    Connection::send(&mount_table::choose(at.at.as_deref())?, &request, PATIENCE)
}

pub fn send(at: &At, name: String, from: Option<String>) -> Result<()> {
    if std::io::stdout().is_terminal() {
        return Err(Failure::usage(
            "a stream is not for a terminal; pipe it to `vafs receive`, or to a file",
        ));
    }
    // Rust's own stdout would look through it for the ends of lines.
    let stdout = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    let bar = progress("sent")?;
    let reply = connect(at, Request::Send { name, from })?.download(&mut bar.wrap_write(stdout));
    bar.finish_and_clear();
    checked(reply?).map(drop)
}

pub fn receive(at: &At, name: Option<String>) -> Result<()> {
    if std::io::stdin().is_terminal() {
        return Err(Failure::usage(
            "`vafs receive` reads a stream of `vafs send` from a pipe or a file",
        ));
    }
    let bar = progress("received")?;
    let reply = connect(at, Request::Receive { name })?.upload(bar.wrap_read(std::io::stdin()));
    bar.finish_and_clear();
    say(format_args!("Received snapshot {}.", view::text(&snapshot_in(checked(reply?)?)?.name)));
    Ok(())
}
