//! The commands for snapshots, `send` and `receive` among them.

use super::target::ever_within;
use crate::args::{At, Scope, SnapshotCommand};
use crate::client::connection::{Connection, PATIENCE};
use crate::client::{Client, checked, unexpected};
use crate::control::protocol::{Former, Reply, Request, SnapshotRequest, Volumes};
use crate::host::mount_table;
use crate::outcome::{Failure, Result, Said, say, tell, warn};
use crate::view;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::os::fd::AsFd;
use vafs::{Schedule, Size, Snapshot};

const ALL_VOLUMES: &str = "; --all-volumes takes them too";
const LACKING: &str = ", for lack of that snapshot";
const TEMPLATE: &str = "{msg} {binary_bytes}, {binary_bytes_per_sec}";

/// The most volumes that a message names when it lists those that were left out.
const MAX_NAMED: usize = 10;

fn volumes(scope: &Scope) -> Volumes {
    Volumes { path: scope.volume.clone().unwrap_or_default().into(), all: scope.all_volumes }
}

fn call(scope: &Scope, request: SnapshotRequest) -> Result<Reply> {
    Client::at(scope.at.at.as_deref())?.call(Request::Snapshot(volumes(scope), request))
}

fn taken(reply: Reply) -> Result<Vec<Snapshot>> {
    match reply {
        Reply::Taken(snapshots) => Ok(snapshots),
        reply => unexpected(reply),
    }
}

/// Describes snapshots for a message: "monday", "monday of /home/ann" or "monday of 3 volumes".
fn described(snapshots: &[Snapshot]) -> String {
    match snapshots {
        [] => String::new(),
        [one] if one.volume == "/" => view::text(&one.name),
        [one] => format!("{} of {}", view::text(&one.name), view::text(&one.volume)),
        [first, ..] => format!("{} of {} volumes", view::text(&first.name), snapshots.len()),
    }
}

fn tell_left_out(paths: &[String], advice: &str) {
    if !paths.is_empty() {
        let noun = if paths.len() == 1 { "volume" } else { "volumes" };
        tell(format_args!("It leaves out the {noun} {}{advice}.", view::some_of(paths, MAX_NAMED)));
    }
}

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create { name, scope } => {
            match call(&scope, SnapshotRequest::Create { name })? {
                Reply::Created { snapshots, covered, left_out } => {
                    say(format_args!("Took snapshot {}.", described(&snapshots)));
                    tell_left_out(&left_out, ALL_VOLUMES);
                    for volume in covered {
                        let root =
                            if volume == "/" { "the root".into() } else { view::text(&volume) };
                        warn(format_args!(
                            "{root} has an entry of its own called .snapshots, which hides them; rename it"
                        ));
                    }
                }
                reply => return unexpected(reply),
            }
        }
        SnapshotCommand::List { json, scope } => match call(&scope, SnapshotRequest::List)? {
            Reply::Snapshots(list) if json => say(serde_json::to_string_pretty(&list)?),
            Reply::Snapshots(list) if list.is_empty() => {
                tell("There are no snapshots; `vafs snapshot create` takes one.")
            }
            Reply::Snapshots(list) => say(view::snapshots(&list, scope.all_volumes)),
            reply => return unexpected(reply),
        },
        SnapshotCommand::Delete { mut names, dry_run, scope } => {
            names.sort();
            names.dedup();
            let what = match &names[..] {
                [name] => format!("snapshot {}", view::text(name)),
                _ => format!("{} snapshots", names.len()),
            };
            match call(&scope, SnapshotRequest::Delete { names, dry_run })? {
                Reply::WouldFree(bytes) => {
                    say(format_args!("Deleting {what} would free about {}.", Size(bytes)))
                }
                _ => say(format_args!("Deleted {what}.")),
            }
        }
        SnapshotCommand::Diff { old, new, json, scope } => {
            let request = Request::Diff { volumes: volumes(&scope), old, new, json };
            checked(connect(&scope.at, request)?.download(&mut Said)?)?;
        }
        SnapshotCommand::Rollback { name, discard_later, scope } => {
            roll_back(&scope, &name, discard_later)?
        }
        SnapshotCommand::Restore { name, paths, at } => {
            let what = match &paths[..] {
                [path] => view::path(path),
                _ => format!("{} paths", paths.len()),
            };
            let (client, paths) = ever_within(&at, &paths)?;
            let request = SnapshotRequest::Restore { name: name.clone(), paths };
            let before =
                described(&taken(client.call(Request::Snapshot(Volumes::default(), request))?)?);
            say(format_args!(
                "Restored {what} from {}. The files from before are in snapshot {before}",
                view::text(&name)
            ));
        }
        SnapshotCommand::Versions { path, json, at } => {
            let (client, mut paths) = ever_within(&at, &[path])?;
            let request = SnapshotRequest::Versions { path: paths.remove(0) };
            match client.call(Request::Snapshot(Volumes::default(), request))? {
                Reply::Versions(list) if json => say(serde_json::to_string_pretty(&list)?),
                Reply::Versions(list) => say(view::versions(&list)),
                reply => return unexpected(reply),
            }
        }
        SnapshotCommand::Hold { name, release, scope } => {
            call(&scope, SnapshotRequest::Hold { name: name.clone(), is_held: !release })?;
            let state = if release { "can be deleted" } else { "is held" };
            say(format_args!("Snapshot {} {state}.", view::text(&name)));
        }
        SnapshotCommand::Auto { keep, scope } => auto(&scope, keep)?,
    }
    Ok(())
}

fn roll_back(scope: &Scope, name: &str, discard_later: bool) -> Result<()> {
    let reply = call(scope, SnapshotRequest::Rollback { name: name.into(), discard_later })?;
    let Reply::RolledBack { formers, left_out } = reply else { return unexpected(reply) };
    let name = view::text(name);
    for (volume, former) in formers {
        match former {
            Former::Kept(before) => say(format_args!(
                "Rolled back to {name}. The files from before are in snapshot {}",
                described(&[before])
            )),
            Former::Discarded(count) => {
                let place = if volume == "/" {
                    String::new()
                } else {
                    format!(" of {}", view::text(&volume))
                };
                let noun = if count == 1 { "snapshot" } else { "snapshots" };
                say(format_args!(
                    "Rolled back to {name}{place}, and discarded the files from before and {count} later {noun}."
                ))
            }
        }
    }
    tell_left_out(&left_out, if scope.all_volumes { LACKING } else { ALL_VOLUMES });
    Ok(())
}

fn auto(scope: &Scope, keep: Option<Schedule>) -> Result<()> {
    let (rules, covers_later, left_out) =
        match call(scope, SnapshotRequest::Schedule { rule: keep.map(|it| it.to_string()) })? {
            Reply::Schedules { rules, covers_later, left_out } => (rules, covers_later, left_out),
            reply => return unexpected(reply),
        };
    for (volume, rule) in rules {
        let place =
            if scope.all_volumes { format!("{}: ", view::text(&volume)) } else { String::new() };
        match rule {
            Some(rule) => {
                say(format_args!("{place}Snapshots are taken and kept by the rule {rule}."))
            }
            None => say(format_args!(
                "{place}No snapshots are taken by a rule. Earlier automatic snapshots stay until you delete them."
            )),
        }
    }
    if covers_later {
        tell("Volumes that are made later get the rule that was last set with --all-volumes.");
    }
    tell_left_out(&left_out, ALL_VOLUMES);
    Ok(())
}

/// Makes a byte counter that is shown only if stderr is a terminal.
fn progress(what: &'static str) -> Result<ProgressBar> {
    Ok(ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(TEMPLATE)?)
        .with_message(what))
}

fn connect(at: &At, request: Request) -> Result<Connection> {
    Connection::send(&mount_table::choose(at.at.as_deref())?, &request, PATIENCE)
}

pub fn send(scope: &Scope, name: String, from: Option<String>) -> Result<()> {
    if std::io::stdout().is_terminal() {
        return Err(Failure::usage(
            "a stream is not for a terminal; pipe it to `vafs receive`, or to a file",
        ));
    }
    // Bypass Rust's stdout, which is line-buffered and would scan the send stream for newlines.
    let stdout = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    let bar = progress("sent")?;
    let reply = connect(&scope.at, Request::Send { volumes: volumes(scope), name, from })?
        .download(&mut bar.wrap_write(stdout));
    bar.finish_and_clear();
    match checked(reply?)? {
        Reply::Sent(left_out) if scope.all_volumes => tell_left_out(&left_out, LACKING),
        Reply::Sent(left_out) => tell_left_out(&left_out, ALL_VOLUMES),
        reply => return unexpected(reply),
    }
    Ok(())
}

pub fn receive(scope: &Scope, name: Option<String>) -> Result<()> {
    if std::io::stdin().is_terminal() {
        return Err(Failure::usage(
            "`vafs receive` reads a stream of `vafs send` from a pipe or a file",
        ));
    }
    let bar = progress("received")?;
    let reply = connect(&scope.at, Request::Receive { volumes: volumes(scope), name })?
        .upload(bar.wrap_read(std::io::stdin()));
    bar.finish_and_clear();
    match &taken(checked(reply?)?)?[..] {
        [] => say("Nothing to do: every volume has that snapshot."),
        snapshots => say(format_args!("Received snapshot {}.", described(snapshots))),
    }
    Ok(())
}
