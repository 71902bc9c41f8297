//! What each command does.

use crate::args::{At, Command, JobArgs, StatusArgs, Target};
use crate::control::client::{self, Client, unexpected};
use crate::control::protocol::{Overview, Reply, Request};
use crate::control::server::Server;
use crate::outcome::{Exit, Failure, Result, say, tell, warn};
use crate::{daemon, demo, jobs, manual, mount_table, typed, view};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use vafs::{Error, Fs, Options, Size, State};

pub fn run(command: Command) -> Result<Exit> {
    let mounted = |at: &At| Client::at(at.at.as_deref());
    match command {
        Command::Demo => demo::run()?,
        Command::Create { shape, disks } => {
            daemon::create(&typed::disks(&disks)?, &shape)?.warnings.iter().for_each(warn)
        }
        Command::Mount(args) => return daemon::mount(&args, true),
        Command::Unmount(place) => {
            client::unmount(&mount_table::choose(At::from(place).at.as_deref())?, false)?
        }
        Command::Sync(place) => drop(mounted(&place.into())?.call(Request::Sync)?),
        Command::Status(args) => return status(&args),
        Command::Events { target, json } => match overview(&target)?.status.events {
            events if json => say(serde_json::to_string_pretty(&events)?),
            events if events.is_empty() => tell("Nothing has happened to this array yet."),
            events => events.iter().map(view::event).for_each(say),
        },
        Command::Degrade { fail: number, force, at } => {
            let client = mounted(&at)?;
            client.call(Request::Degrade { number, force })?;
            let verdict = view::verdict(&client.overview()?.status);
            say(format_args!(
                "Member {number} is failed. The array is {verdict}. `vafs rebuild` brings it back."
            ));
        }
        Command::Rebuild { replace, with, force, job, target } => {
            let request = match replace.zip(with) {
                Some((number, with)) => {
                    typed::check_not_device(&with)?;
                    Request::Replace { number, with: mount_table::resolve(&with)?.into(), force }
                }
                None => Request::Rebuild { force },
            };
            return rebuild(&target, request, force, &job);
        }
        Command::Scrub { dry_run, job, all: true, .. } => return scrub_all(dry_run, &job),
        Command::Scrub { dry_run, job, at, paths, .. } => {
            let (client, paths) = within(&at, &paths)?;
            return jobs::run(&client, "Scrub", Request::Scrub { dry_run, paths }, &job);
        }
        Command::Add { disks, job, at } => {
            let disks = typed::disks(&disks)?
                .iter()
                .map(|disk| Ok(mount_table::resolve(disk)?.into()))
                .collect::<Result<_>>()?;
            return run_job(&mounted(&at)?, "Add", Request::Add { disks }, &job);
        }
        Command::Remove { number, job, at } => {
            return run_job(&mounted(&at)?, "Remove", Request::Remove { number }, &job);
        }
        Command::Reshape { parity, job, at } => {
            let client = mounted(&at)?;
            let status = client.overview()?.status;
            if status.parity != parity || status.restriping {
                return run_job(&client, "Reshape", Request::Reshape { parity }, &job);
            }
            say(format_args!("Nothing to do: the array has parity {parity} already."));
        }
        Command::Pause(place) => steer(
            &mounted(&place.into())?,
            vec![Request::Pause],
            "paused; `vafs resume` lets it go on",
        )?,
        Command::Resume { limit, at } => {
            let requests =
                limit.map(|_| Request::Limit { bytes: limit }).into_iter().chain([Request::Resume]);
            steer(&mounted(&at)?, requests.collect(), "running")?;
        }
        Command::Inspect { path, json, at } => inspect(&at, &path, json)?,
        Command::Salvage { disks, to, partial } => {
            return salvage(&typed::disks(&disks)?, &to, partial);
        }
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { dir } => manual::man_pages(&dir)?,
    }
    Ok(Exit::Done)
}

/// The mounted array that a target means, or else its disks.
fn locate(target: &Target) -> Result<std::result::Result<Client, Vec<PathBuf>>> {
    let disks = typed::disks(&target.disks)?;
    let Some(first) = disks.first() else { return Client::at(target.at.at.as_deref()).map(Ok) };
    let first = mount_table::resolve(first)?;
    if let Some(mounted) = mount_table::holding(&first)?.filter(|mounted| mounted.at == first) {
        return Ok(Ok(Client::Mounted(mounted)));
    }
    match Fs::examine(&disks, &Options::default()) {
        Err(Error::InUse(_)) => Ok(Client::using(&disks)?.ok_or(disks)),
        _ => Ok(Err(disks)),
    }
}

fn overview(target: &Target) -> Result<Overview> {
    match locate(target)? {
        Ok(client) => client.overview(),
        Err(disks) => {
            let status =
                daemon::open_patiently(&disks, || Fs::examine(&disks, &Options::default()))?;
            Ok(Overview { status, mounted_at: None, pid: None, log: None })
        }
    }
}

fn status(args: &StatusArgs) -> Result<Exit> {
    if args.watch {
        return view::watch(|| overview(&args.target));
    }
    let overview = overview(&args.target)?;
    if args.prometheus {
        say(view::prometheus(&overview));
        return Ok(Exit::Done);
    }
    say(if args.json {
        serde_json::to_string_pretty(&overview)?
    } else {
        view::status(&overview, None)
    });
    Ok(match overview.status.state {
        State::Healthy => Exit::Done,
        State::Degraded => Exit::Degraded,
        _ => Exit::DataLost,
    })
}

fn rebuild(target: &Target, request: Request, force: bool, job: &JobArgs) -> Result<Exit> {
    let disks = match locate(target)? {
        Ok(client) => return run_job(&client, "Rebuild", request, job),
        Err(_) if job.background => {
            return Err(Failure::usage(
                "--background needs a mounted array, whose daemon then does the work",
            ));
        }
        Err(disks) => disks,
    };
    daemon::raise_file_limit();
    let mut options = Options::default();
    options.force = force;
    // A member that is being replaced is better not touched at all.
    let open =
        if matches!(request, Request::Rebuild { .. }) { Fs::open_with_failed } else { Fs::open };
    let before = overview(target)?.status;
    let fs =
        Arc::new(daemon::open_patiently(&disks, || open(&disks, &options)).map_err(|failure| {
            Failure {
                exit: if before.state == State::Failed { Exit::DataLost } else { failure.exit },
                ..failure
            }
        })?);
    let client = Client::Unmounted(Server { fs: fs.clone(), daemon: None });
    // Opening takes back the members that are there, so the request may find nothing left to do.
    let is_due = matches!(request, Request::Rebuild { .. })
        && before.members.iter().any(|it| it.state != vafs::MemberState::Ok);
    let exit = match is_due {
        true => {
            client.call(request).and_then(|_| jobs::run(&client, "Rebuild", Request::Resume, job))
        }
        false => run_job(&client, "Rebuild", request, job),
    };
    fs.close().map_err(Failure::from).and(exit)
}

fn scrub_all(dry_run: bool, job: &JobArgs) -> Result<Exit> {
    let (mut worst, arrays) = (Exit::Done, mount_table::distinct()?);
    if arrays.is_empty() {
        say("Nothing to do: no array is mounted.");
    }
    for mounted in arrays {
        say(format_args!("{}:", view::path(&mounted.at)));
        let exit = jobs::run(
            &Client::Mounted(mounted),
            "Scrub",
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

/// Also says what fstab needs, if the list of members has changed.
fn run_job(client: &Client, name: &str, request: Request, job: &JobArgs) -> Result<Exit> {
    let before = view::disks(&client.overview()?.status);
    let exit = jobs::run(client, name, request, job)?;
    let status = client.overview()?.status;
    let disks = view::disks(&status);
    if disks != before {
        let is_leaving = status.members.iter().any(|member| member.leaving);
        let when = if is_leaving { "Afterwards" } else { "From now on" };
        say(format_args!("{when}, mount it with: {}", disks.join(" ")));
        tell("If /etc/fstab or /etc/vafs lists its members, change them there.");
        status.warnings.iter().for_each(warn);
    }
    Ok(exit)
}

fn steer(client: &Client, requests: Vec<Request>, state: &str) -> Result<()> {
    let Some(job) = client.overview()?.status.job else {
        say("No job is running.");
        return Ok(());
    };
    requests.into_iter().try_for_each(|request| client.call(request).map(drop))?;
    say(format_args!("The {} is {state}.", job.kind));
    Ok(())
}

/// The array that some paths lie in, and those paths from its root. A path that is in no array is
/// taken to be from the root already, as `status` names damaged files.
fn within(at: &At, paths: &[PathBuf]) -> Result<(Client, Vec<OsString>)> {
    let resolve = |path: &PathBuf| match (
        path.parent().filter(|it| !it.as_os_str().is_empty()),
        path.file_name(),
    ) {
        // A symlink is meant itself.
        (parent, Some(name)) if path.is_symlink() => {
            Ok(mount_table::resolve(parent.unwrap_or(".".as_ref()))?.join(name))
        }
        _ => mount_table::resolve(path),
    };
    let resolved = paths.iter().map(resolve).collect::<Result<Vec<_>>>()?;
    let implied = resolved
        .first()
        .filter(|_| at.at.is_none())
        .map(|path| mount_table::holding(path))
        .transpose()?
        .flatten();
    let mounted = implied.map_or_else(|| mount_table::choose(at.at.as_deref()), Ok)?;
    let from_root = |(path, given): (&PathBuf, &PathBuf)| {
        let inside = path.strip_prefix(&mounted.at).unwrap_or(given);
        let in_array = mounted.at.join(inside.strip_prefix("/").unwrap_or(inside));
        let is_absent = |error: std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
        if in_array.symlink_metadata().is_err_and(is_absent) {
            let at = &mounted.at;
            return Err(Failure::new(format_args!("the array at {at:?} has no file {given:?}")));
        }
        Ok(inside.into())
    };
    let inside = resolved.iter().zip(paths).map(from_root).collect::<Result<_>>()?;
    Ok((Client::Mounted(mounted), inside))
}

fn inspect(at: &At, path: &Path, json: bool) -> Result<()> {
    let (client, mut inside) = within(at, &[path.to_owned()])?;
    match client.call(Request::Inspect { path: inside.remove(0) })? {
        Reply::Inspection(inspection) if json => say(serde_json::to_string_pretty(&inspection)?),
        Reply::Inspection(inspection) => say(view::inspection(path, &inspection)),
        reply => return unexpected(reply),
    }
    Ok(())
}

fn salvage(disks: &[PathBuf], to: &Path, partial: bool) -> Result<Exit> {
    daemon::raise_file_limit();
    let mut options = Options::default();
    options.keep_partial = partial;
    let spinner = indicatif::ProgressBar::new_spinner().with_message("copying");
    spinner.enable_steady_tick(std::time::Duration::from_millis(200));
    let report = daemon::open_patiently(disks, || vafs::salvage(disks, to, &options));
    spinner.finish_and_clear();
    let report = report?;
    say(format_args!(
        "Salvaged {} files and directories, {}, to {}.",
        report.objects,
        Size(report.bytes),
        view::path(to)
    ));
    Ok(jobs::list_findings(&report))
}
