//! Starts a long command, shows its progress, and reports how it ended.

use crate::args::JobArgs;
use crate::client::{Client, unexpected};
use crate::control::protocol::{Reply, Request};
use crate::outcome::{Exit, Failure, Result, say, tell};
use crate::view;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};
use vafs::{JobKind, Report, Size, State};

const REDRAW: Duration = Duration::from_millis(200);
/// The timeout of an optional status request, such as one for the progress bar.
const GLANCE: Duration = Duration::from_secs(2);
const TEMPLATE: &str =
    "{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

/// The command that started a job. Its `Debug` name appears in messages such as "Rebuild done".
#[derive(Clone, Copy, Debug)]
pub enum Job {
    Rebuild,
    Replace,
    Scrub,
    Add,
    Remove,
    Reshape,
    Restripe,
}

impl Job {
    pub fn kind(self) -> JobKind {
        match self {
            Self::Rebuild | Self::Replace => JobKind::Rebuild,
            Self::Scrub => JobKind::Scrub,
            Self::Add | Self::Remove | Self::Reshape | Self::Restripe => JobKind::Restripe,
        }
    }
}

pub fn run(client: &Client, name: Job, request: Request, args: &JobArgs) -> Result<Exit> {
    run_quietly(client, name, request, args, false)
}

/// Like `run`. If `spares_stdout` is set, all messages go to stderr, so that the caller can print JSON to stdout.
pub fn run_quietly(
    client: &Client,
    name: Job,
    request: Request,
    args: &JobArgs,
    spares_stdout: bool,
) -> Result<Exit> {
    let say = |text: std::fmt::Arguments<'_>| if spares_stdout { tell(text) } else { say(text) };
    let (began, is_dry_run) =
        (Instant::now(), matches!(request, Request::Scrub { dry_run: true, .. }));
    // A job that is already running keeps its limit, unless another is given.
    let running = client.overview()?.status.job;
    if args.limit.is_some() || running.is_none() {
        client.call(Request::Limit { bytes: args.limit, kind: Some(name.kind()) })?;
    }

    if let Reply::NothingToDo =
        client.call(request).map_err(|failure| graded(client, name, failure))?
    {
        say(format_args!("Nothing to do: every member is up to date."));
        return Ok(if client.overview()?.status.damaged.is_empty() {
            Exit::Done
        } else {
            Exit::DataLost
        });
    }
    // Starting a job resumes a paused one. A scrub is the exception: a timer may have started it, and it must not
    // resume a job that the owner paused, such as a `remove`.
    match running.filter(|job| job.paused && job.kind != JobKind::Scrub) {
        Some(job) if matches!(name, Job::Scrub) => {
            tell(format_args!("The scrub waits for a paused {}; see `vafs resume`.", job.kind));
        }
        _ => _ = client.call(Request::Resume)?,
    }
    if args.background {
        say(format_args!("{name:?} started; `vafs status` shows its progress."));
        return Ok(Exit::Done);
    }
    if matches!(client, Client::Mounted(_)) && std::io::stderr().is_terminal() {
        tell("Ctrl-C leaves the job running; `vafs pause` pauses it.");
    }
    let report = follow(client).map_err(|failure| graded(client, name, failure))?;
    let repairs = match (name, is_dry_run) {
        (Job::Scrub, true) => format!(", {} to repair", report.repaired),
        (Job::Scrub, false) => format!(", {} repaired", report.repaired),
        _ => String::new(),
    };
    let (objects, size, seconds) =
        (report.objects, Size(report.bytes), began.elapsed().as_secs_f64());
    say(format_args!(
        "{name:?} done: {objects} files and directories, {size} in {seconds:.1} s{repairs}."
    ));
    let (exit, status) = (findings(&report, say), client.overview()?.status);
    if is_dry_run && report.repaired > 0 && status.state == State::Healthy {
        say(format_args!(
            "The array has damage, which lowers its redundancy. `vafs scrub` repairs it."
        ));
    } else {
        say(format_args!("The array is {}.", view::verdict(&status)));
    }
    Ok(exit)
}

/// Changes a failure's exit code to `DataLost` if a rebuild or scrub failed and too many members are gone.
fn graded(client: &Client, name: Job, failure: Failure) -> Failure {
    let has_failed = name.kind() != JobKind::Restripe
        && client.overview_within(GLANCE).is_ok_and(|it| it.status.state == State::Failed);
    Failure { exit: if has_failed { Exit::DataLost } else { failure.exit }, ..failure }
}

pub fn list_findings(report: &Report) -> Exit {
    findings(report, |text| say(text))
}

fn findings(report: &Report, say: impl Fn(std::fmt::Arguments<'_>)) -> Exit {
    report.strays.iter().for_each(|path| say(format_args!("stray: {}", view::text(path))));
    report.lost.iter().for_each(|path| say(format_args!("lost: {}", view::text(path))));
    if report.lost.is_empty() {
        return Exit::Done;
    }
    tell(format_args!(
        "vafs: {} of the files could not be recovered. If a disk has bad sectors, keep it and try again later, \
since they may read again; otherwise restore the files from a backup",
        report.lost.len()
    ));
    Exit::DataLost
}

/// Waits for the job to end and returns its report. Meanwhile shows a progress bar on stderr, if that is a terminal.
fn follow(client: &Client) -> Result<Report> {
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template(TEMPLATE)?.progress_chars("#>-"));
    let reply = std::thread::scope(|scope| {
        let (sender, ended) = channel();
        scope.spawn(move || sender.send(client.call(Request::Wait)));
        loop {
            match ended.recv_timeout(REDRAW) {
                Err(RecvTimeoutError::Timeout) => {}
                reply => return reply?,
            }
            if let Some(job) = (!bar.is_hidden())
                .then(|| client.overview_within(GLANCE).ok()?.status.job)
                .flatten()
            {
                bar.set_message(format!(
                    "{}{}",
                    job.kind,
                    if job.paused { " (paused)" } else { "" }
                ));
                bar.set_length(job.total_bytes);
                bar.set_position(job.done_bytes);
            }
        }
    });
    bar.finish_and_clear();
    match reply? {
        Reply::Report(report) => Ok(report),
        reply => unexpected(reply),
    }
}
