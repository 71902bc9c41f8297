//! Sets up the daemon's process: resource limits, panics, the log, and reporting that it is ready.

use super::detach::{self, is_detached};
use crate::outcome::{Failure, Result};
use rustix::process::{Resource, Rlimit, configure_io_flusher_behavior, getrlimit, setrlimit};
use std::fs::File;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::prelude::*;

/// Whether stderr is connected to systemd's journal.
fn has_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Marks the daemon as an I/O flusher, and exempts it from the OOM killer. The kernel frees memory by writing dirty
/// pages through the daemon, so the daemon's own allocations must not wait for that write-back, and it must not be
/// killed. Both settings need `CAP_SYS_RESOURCE`, and threads that start later inherit them.
pub fn withstand_low_memory() {
    _ = configure_io_flusher_behavior(true);
    _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
}

/// Starts a program without the privileges of `withstand_low_memory`. As a side effect, the calling thread stops being
/// an I/O flusher.
pub fn spawn_ordinary(command: &mut Command) -> std::io::Result<Child> {
    _ = configure_io_flusher_behavior(false);
    let child = command.spawn()?;
    _ = std::fs::write(format!("/proc/{}/oom_score_adj", child.id()), "0");
    Ok(child)
}

pub fn abort_on_panic() {
    // A panic may leave a change half made in memory, and that must never be committed. Aborting is safe, because the
    // next mount replays the log.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Calls `last_words` on a panic. The process aborts only after that call, so it must return at once.
pub fn on_panic(last_words: impl Fn() + Send + Sync + 'static) {
    let abort = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        last_words();
        abort(panic);
    }));
}

pub enum Log {
    Journal,
    Stderr,
    File(PathBuf),
}

impl std::fmt::Display for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Journal => write!(f, "journalctl _PID={}", std::process::id()),
            Self::Stderr => f.write_str("the daemon's stderr"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

impl Log {
    pub fn choose(runtime: &Path, array: &str) -> Self {
        match (has_journal(), is_detached()) {
            (true, _) => Self::Journal,
            (false, false) => Self::Stderr,
            (false, true) => Self::File(runtime.join(format!("{array}.log"))),
        }
    }

    /// Starts logging, detaches from the terminal, and tells the parent process and systemd that the array is ready.
    pub fn report_ready(&self) -> Result<()> {
        if let Self::File(path) = self {
            let file =
                File::options().create(true).append(true).open(path).map_err(Failure::at(path))?;
            rustix::stdio::dup2_stderr(file)?;
        }
        let wanted = std::env::var("VAFS_LOG").ok().filter(|it| !it.is_empty());
        let level = wanted.as_ref().and_then(|it| it.parse().ok());
        let only_ours = tracing_subscriber::filter::Targets::new()
            .with_target("vafs", level.unwrap_or(tracing::Level::INFO))
            .with_default(tracing::Level::ERROR);
        let lines = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
        // Leave all filtering to `only_ours`. The formatter's own default would drop everything below `info`.
        let lines = lines.with_max_level(tracing::Level::TRACE);
        // Do not report failed log writes: the report would go to the same broken stderr, and panic.
        let lines = lines.log_internal_errors(false);
        // Log the start and end of spans, so that a stall shows as a span that never ends. Spans are logged only at the
        // levels `debug` and `trace`.
        let lines = lines
            .with_span_events(FmtSpan::NEW | FmtSpan::CLOSE)
            .with_thread_names(level >= Some(tracing::Level::DEBUG));
        match self {
            Self::Journal => lines.without_time().finish().with(only_ours).init(),
            _ => lines.finish().with(only_ours).init(),
        }
        tracing::info!("vafs {} is serving", env!("CARGO_PKG_VERSION"));
        if let Some(wanted) = wanted.filter(|_| level.is_none()) {
            tracing::warn!(
                "VAFS_LOG={wanted:?} is ignored; it takes error, warn, info, debug or trace"
            );
        }
        std::env::set_current_dir("/")?;
        detach::report_ready()?;
        notify_systemd().unwrap_or_else(|error| {
            tracing::warn!("cannot tell systemd that the array is ready: {error}")
        });
        Ok(())
    }

    /// Deletes the log file. After a clean exit, the array's own event history has all that is worth keeping.
    pub fn discard(&self) {
        if let Self::File(path) = self {
            _ = std::fs::remove_file(path);
        }
    }
}

fn notify_systemd() -> std::io::Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
