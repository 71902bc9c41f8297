//! What each command does.

mod demo;
mod devices;
pub mod helper;
mod jobs;
mod manual;
mod mount_command;
mod policy;
mod snapshots;
mod target;
mod upkeep;
mod volumes;

use crate::args::{At, Command, JobArgs, StatusArgs, Target, typed};
use crate::client::unmount::unmount;
use crate::client::{Client, unexpected};
use crate::control::protocol::{Reply, Request};
use crate::host::devices::{array_id, is_device};
use crate::host::mount_info::MountInfo;
use crate::host::{disks, mount_table, paths};
use crate::outcome::{Exit, Failure, Result, say, tell, warn};
use crate::{daemon, view};
use jobs::Job;
use std::path::{Path, PathBuf};
use target::{member_named, overview, within};
use upkeep::{cancel, rebuild, replacement, run_job, scrub_all, steer, upgrade};
use vafs::{Options, Size, State};

pub fn run(command: Command) -> Result<Exit> {
    let mounted = |at: &At| Client::at(at.at.as_deref());
    match command {
        Command::Demo => demo::run()?,
        Command::Create { shape, wipe, shared, disks } => {
            if array_id(&disks).is_some() {
                return Err(Failure::usage("a new array needs the paths of its disks, not an id"));
            }
            let flags = daemon::CreateFlags { wipes: wipe.wipe, is_shared: shared };
            daemon::create(&typed::disks(&disks)?, &shape, flags)?.warnings.iter().for_each(warn)
        }
        Command::Shared { state, disks } => {
            devices::set_shared(&typed::disks(&disks)?, state == "on")?
        }
        Command::Mount(args) => return daemon::mount(&args, true),
        Command::Unmount(place) => unmount(&mount_table::choose(At::from(place).at.as_deref())?)?,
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
        Command::Rebuild { replace, with, wipe, force, job, target } => {
            let request = match replace.zip(with) {
                Some((number, with)) => replacement(number, &with, force, wipe)?,
                None => Request::Rebuild { force },
            };
            return rebuild(&target, Job::Rebuild, request, force, &job);
        }
        Command::Replace { member, with, wipe, force, job, at, disks } => {
            let target = Target { at, disks };
            let number = member_named(&overview(&target)?.status, &member)?;
            let request = replacement(number, &with, force, wipe.wipe)?;
            return rebuild(&target, Job::Replace, request, force, &job);
        }
        Command::Upgrade(target) => upgrade(&target)?,
        Command::Scrub { dry_run, job, all: true, .. } => return scrub_all(dry_run, &job),
        Command::Scrub { dry_run, job, at, paths, .. } => {
            let (client, paths) = within(&at, &paths)?;
            return jobs::run(&client, Job::Scrub, Request::Scrub { dry_run, paths }, &job);
        }
        Command::Add { disks, wipe, job, at } => {
            let disks: Vec<_> = typed::disks(&disks)?
                .iter()
                .map(|disk| mount_table::resolve(disk))
                .collect::<Result<_>>()?;
            let client = mounted(&at)?;

            return run_job(
                &client,
                Job::Add,
                Request::Add {
                    disks: disks.into_iter().map(Into::into).collect(),
                    wipe: wipe.wipe,
                },
                &job,
            );
        }
        Command::Remove { number, job, at } => {
            return run_job(&mounted(&at)?, Job::Remove, Request::Remove { number }, &job);
        }
        Command::Reshape { parity, job, at } => {
            let client = mounted(&at)?;
            let status = client.overview()?.status;
            if status.parity != parity || status.restriping {
                return run_job(&client, Job::Reshape, Request::Reshape { parity }, &job);
            }
            say(format_args!("Nothing to do: the array has parity {parity} already."));
        }
        Command::Cancel(place) => cancel(&mounted(&place.into())?)?,
        Command::Pause(place) => steer(
            &mounted(&place.into())?,
            vec![Request::Pause],
            "paused; `vafs resume` lets it go on",
        )?,
        Command::Resume { limit, give_up: true, at } => {
            return run_job(
                &mounted(&at)?,
                Job::Restripe,
                Request::GiveUp,
                &JobArgs { background: false, limit },
            );
        }
        Command::Resume { limit, at, .. } => {
            let requests = limit
                .map(|_| Request::Limit { bytes: limit, kind: None })
                .into_iter()
                .chain([Request::Resume]);
            steer(&mounted(&at)?, requests.collect(), "running")?;
        }
        Command::Inspect { path, json, .. } if is_host_device(&path)? => {
            devices::inspect(&path, json)?
        }
        Command::Inspect { path, json, at } => inspect(&at, &path, json)?,
        Command::Snapshot(command) => crate::commands::snapshots::run(command)?,
        Command::Send { name, from, scope } => {
            crate::commands::snapshots::send(&scope, name, from)?
        }
        Command::Receive { name, scope } => crate::commands::snapshots::receive(&scope, name)?,
        Command::Volume(command) => crate::commands::volumes::run(command)?,
        Command::Policy(args) => return crate::commands::policy::run(&args),
        Command::Salvage { disks, to, partial, no_snapshots } => {
            let mut options = Options::default();
            options.keep_partial = partial;
            options.skip_snapshots = no_snapshots;
            return salvage(&typed::disks(&disks)?, &to, &options);
        }
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { dir } => manual::man_pages(&dir)?,
    }
    Ok(Exit::Done)
}

fn status(args: &StatusArgs) -> Result<Exit> {
    if args.watch {
        return view::watch(|| {
            paths::forget_silence();
            overview(&args.target)
        });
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

/// Whether a path is a block device of the host. A device node inside an array does not count: it is inspected like any
/// other file.
fn is_host_device(path: &Path) -> Result<bool> {
    let is_outside = |path: &Path| {
        Ok::<_, Failure>(MountInfo::read()?.holding(path).is_none_or(|it| it.vafs_uid.is_none()))
    };
    Ok(is_outside(&std::path::absolute(path)?)?
        && is_device(path)
        && is_outside(&mount_table::resolve(path)?)?)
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

fn salvage(disks: &[PathBuf], to: &Path, options: &Options) -> Result<Exit> {
    let disks = &disks::answering(disks)?;
    disks::check_all_answer(&[to.to_owned()])?;
    daemon::raise_file_limit();
    let spinner = indicatif::ProgressBar::new_spinner().with_message("copying");
    spinner.enable_steady_tick(std::time::Duration::from_millis(200));
    let report = daemon::open_patiently(disks, || vafs::salvage(disks, to, options));
    spinner.finish_and_clear();
    let report = report?;
    say(format_args!(
        "Salvaged {} files and directories, {}, to {}.",
        report.objects,
        Size(report.bytes),
        view::path(to)
    ));
    for (path, why) in &report.without_xattrs {
        say(format_args!("without xattrs: {} ({})", view::text(path), view::text(why)));
    }
    Ok(jobs::list_findings(&report))
}
