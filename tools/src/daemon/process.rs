//! The daemon as a process: leaving the terminal, its log, and saying that it is ready.
//!
//! `vafs mount` starts itself again and passes on what the copy prints. The copy closes those pipes
//! when it is ready, after a last line that says so.

use crate::outcome::{Exit, Failure, Result, say};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tracing_subscriber::prelude::*;

pub const DETACHED: &str = "VAFS_DETACHED";
const READY: &str = "\0ready";

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED).is_some()
}

/// Whether stderr is a stream to systemd's journal.
fn has_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

pub fn start_detached() -> Result<Exit> {
    let mut args = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(args.next().unwrap_or_default()).args(args).env(DETACHED, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    for line in child.stdout.take().into_iter().flat_map(|out| BufReader::new(out).lines()) {
        match line? {
            line if line == READY => return Ok(Exit::Done),
            line => say(line),
        }
    }
    match child.wait()? {
        status if status.code() == Some(Exit::Usage as i32) => Ok(Exit::Usage),
        status if status.code() == Some(Exit::Failed as i32) => Ok(Exit::Failed),
        status => Err(Failure::new(format_args!(
            "the daemon ended before the array was mounted ({status})"
        ))),
    }
}

pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

pub fn prepare() {
    raise_file_limit();
    // A change that was cut short in memory must never be committed. The log makes this safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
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
        let only_ours = tracing_subscriber::filter::Targets::new()
            .with_target("vafs", tracing::Level::INFO)
            .with_default(tracing::Level::ERROR);
        let lines = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
        match self {
            Self::Journal => lines.without_time().finish().with(only_ours).init(),
            _ => lines.finish().with(only_ours).init(),
        }
        tracing::info!("vafs {} is serving", env!("CARGO_PKG_VERSION"));
        std::env::set_current_dir("/")?;
        if is_detached() {
            _ = rustix::process::setsid();
            say(READY);
            rustix::stdio::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
        }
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
