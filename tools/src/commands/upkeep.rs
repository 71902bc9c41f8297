//! The commands that start or control a job and need more than one request to do so.

use super::devices::mount_words;
use super::jobs::{self, Job};
use super::target::{Located, examine, locate};
use crate::args::{JobArgs, Target, typed};
use crate::client::Client;
use crate::control::protocol::{Reply, Request};
use crate::host::devices::array_id;
use crate::host::mount_table;
use crate::outcome::{Exit, Failure, Result, say, tell, warn};
use crate::server::Server;
use crate::server::reopen::Current;
use crate::{daemon, view};
use std::path::Path;
use std::sync::Arc;
use vafs::{Fs, JobKind, MemberState, Options, State};

pub fn replacement(number: u8, with: &Path, force: bool, wipe: bool) -> Result<Request> {
    typed::check_can_be_member(with)?;
    Ok(Request::Replace { number, with: mount_table::resolve(with)?.into(), force, wipe })
}

pub fn upgrade(target: &Target) -> Result<()> {
    let was_older = match locate(target)? {
        Located::Mounted(client) => matches!(client.call(Request::Upgrade)?, Reply::Done),
        Located::Disks(disks) => {
            daemon::raise_file_limit();
            let fs = daemon::open_patiently(&disks, || Fs::open(&disks, &Options::default()))?;
            let upgraded = fs.upgrade();
            fs.close().and(upgraded)?
        }
    };
    say(match was_older {
        true => {
            "The array is upgraded, and older releases no longer mount it. Data keeps its old checksum until it is written again."
        }
        false => "Nothing to do: the array has the new checksum and labels.",
    });
    Ok(())
}

pub fn rebuild(
    target: &Target,
    name: Job,
    request: Request,
    force: bool,
    job: &JobArgs,
) -> Result<Exit> {
    let disks = match locate(target)? {
        Located::Mounted(client) => return run_job(&client, name, request, job),
        Located::Disks(_) if job.background => {
            return Err(Failure::usage(
                "--background needs a mounted array, whose daemon then does the work",
            ));
        }
        Located::Disks(disks) => disks,
    };
    daemon::raise_file_limit();
    let mut options = Options::default();
    options.force = force;
    options.finds_devices = array_id(&target.disks).is_some();
    // Only a plain rebuild opens the members that were failed by hand. One that is being replaced is best left
    // untouched.
    let open =
        if matches!(request, Request::Rebuild { .. }) { Fs::open_with_failed } else { Fs::open };
    let before = examine(&disks)?;
    let fs =
        Arc::new(daemon::open_patiently(&disks, || open(&disks, &options)).map_err(|failure| {
            Failure {
                exit: if before.state == State::Failed { Exit::DataLost } else { failure.exit },
                ..failure
            }
        })?);
    let client = Client::Unmounted(Server { array: Current::new(fs.clone()), daemon: None }.into());
    // Opening the array already takes back the members that are present, so the request may find nothing to do. Still
    // wait for their catch-up and report it.
    let is_due = matches!(request, Request::Rebuild { .. })
        && before.members.iter().any(|it| it.state != MemberState::Ok);
    let exit = match is_due {
        true => client
            .call(request)
            .and_then(|_| jobs::run(&client, Job::Rebuild, Request::Resume, job)),
        false => run_job(&client, name, request, job),
    };
    fs.close().map_err(Failure::from).and(exit)
}

pub fn scrub_all(dry_run: bool, job: &JobArgs) -> Result<Exit> {
    let (mut worst, arrays) = (Exit::Done, mount_table::distinct()?);
    if arrays.is_empty() {
        say("Nothing to do: no array is mounted.");
    }
    for mounted in arrays {
        say(format_args!("{}:", view::path(&mounted.at)));
        let exit = jobs::run(
            &Client::Mounted(mounted),
            Job::Scrub,
            Request::Scrub { dry_run, paths: Vec::new() },
            job,
        );
        let exit = exit
            .inspect_err(|failure| warn(&failure.message))
            .unwrap_or_else(|failure| failure.exit);
        worst = if exit as u8 > worst as u8 { exit } else { worst };
    }
    Ok(worst)
}

/// Like `jobs::run`, but if the list of members has changed, also tells the user how to mount the array and to update
/// fstab.
pub fn run_job(client: &Client, name: Job, request: Request, job: &JobArgs) -> Result<Exit> {
    let earlier = client.overview()?.status;
    let before = mount_words(&earlier);
    // The members may have changed even if the job has stopped.
    let exit = jobs::run(client, name, request, job);
    let status = match client.overview() {
        Ok(overview) => overview.status,
        Err(failure) => return exit.and(Err(failure)),
    };
    for (old, new) in earlier
        .members
        .iter()
        .zip(&status.members)
        .filter(|_| exit.is_ok() && name.kind() == JobKind::Rebuild)
    {
        let was_in_use = !matches!(old.state, MemberState::Failed | MemberState::Missing);
        if was_in_use && old.path != new.path && new.replaces.is_none() {
            say(format_args!("{} is no longer used, and can be taken out.", view::text(&old.path)));
        }
    }
    let disks = mount_words(&status);
    if disks != before {
        let is_leaving = status.members.iter().any(|member| member.leaving);
        let when = if is_leaving { "Afterwards" } else { "From now on" };
        say(format_args!("{when}, mount it with: {}", disks.join(" ")));
        tell("If /etc/fstab or /etc/vafs lists its members, change them there.");
        status.warnings.iter().for_each(warn);
    }
    exit
}

pub fn cancel(client: &Client) -> Result<()> {
    let reply = client.call(Request::Cancel)?;
    let status = client.overview()?.status;
    match (reply, &status.job) {
        (Reply::Undone, _) if !status.volumes.is_empty() => say(
            "The rollback, restore or receive is undone in the volume that it was working on. Volumes that it had already finished are not undone.",
        ),
        (Reply::Undone, _) => {
            say("The rollback, restore or receive is undone, and the files are as before it.")
        }
        (Reply::Cancelled(JobKind::Scrub), _) => say("The scrub is called off."),
        (Reply::Cancelled(JobKind::Rebuild), _) => {
            say("Called off: the old disk stays, and catches up on what it has missed.");
            say(format_args!("Mount it with: {}", mount_words(&status).join(" ")));
            tell(
                "If you have put the new disk in /etc/fstab or /etc/vafs, change that back. Empty it before you use it again.",
            );
        }
        (Reply::Cancelled(_), _) => say(format_args!(
            "Called off: it stays {}. A restripe moves back the data that had moved; `vafs status` shows it.",
            view::shape(&status)
        )),
        _ if status.patching => {
            return Err(Failure::new(
                "the files are being put back as a snapshot has them, which cannot be called off; `vafs status` \
                 says if anything holds that up",
            ));
        }
        (_, Some(job)) => {
            return Err(Failure::new(format_args!(
                "this {} cannot be called off, since the array needs it; `vafs pause` pauses it",
                job.kind
            )));
        }
        (_, None) => say("No job is running."),
    }
    Ok(())
}

/// Sends `requests` to control the current job, and prints that the job is now in `state`, such as "running".
pub fn steer(client: &Client, requests: Vec<Request>, state: &str) -> Result<()> {
    let status = client.overview()?.status;
    // A restripe that has stopped on an error counts as a job here, because `Resume` retries it at once.
    let stopped =
        (status.restriping && requests.contains(&Request::Resume)).then_some(JobKind::Restripe);
    let Some(kind) = status.job.map(|job| job.kind).or(stopped) else {
        say("No job is running.");
        return Ok(());
    };
    requests.into_iter().try_for_each(|request| client.call(request).map(drop))?;
    say(format_args!("The {kind} is {state}."));
    Ok(())
}
