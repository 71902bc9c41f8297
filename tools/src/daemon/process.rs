//! The daemon as a process: its limits, its log, and saying that it is ready.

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

/// Whether stderr is a stream to systemd's journal.
fn has_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// The kernel frees memory by writing dirty pages through the daemon. So the daemon must not wait for
/// that when it needs memory itself, nor be killed for it. Both take `CAP_SYS_RESOURCE`, and threads that
/// start later inherit them.
pub fn withstand_low_memory() {
    _ = configure_io_flusher_behavior(true);
    _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
}

/// Starts a program without those privileges. The calling thread gives up the first of them.
pub fn spawn_ordinary(command: &mut Command) -> std::io::Result<Child> {
    _ = configure_io_flusher_behavior(false);
    let child = command.spawn()?;
    _ = std::fs::write(format!("/proc/{}/oom_score_adj", child.id()), "0");
    Ok(child)
}

pub fn abort_on_panic() {
    // A change that was cut short in memory must never be committed. The log makes this safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Comes before the abort, so it must return at once.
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

    /// Starts the log, and lets go of whoever started the daemon.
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
        // Complaining on stderr that stderr takes no more would be a panic.
        let lines = lines.log_internal_errors(false);
        // A span that has begun and not ended is where a stall is. Spans are only logged from `debug` on.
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

    /// After a clean end the array's own event history has all that is worth keeping.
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
