//! Puts the daemon in the background. `vafs mount` starts a copy of itself, which becomes the daemon, and relays what
//! the copy prints.
//!
//! The copy also prints control lines, which begin with a NUL: `ALIVE` once a second, and finally `READY`, `FAILED` or
//! `MISUSED`. The parent goes by those and not by the copy's exit, because a thread that is stuck in the kernel would
//! delay the exit.

use crate::bounded;
use crate::outcome::{Exit, Failure, Result, say};
use rustix::fs::Mode;
use rustix::process::{Pid, Signal, kill_process};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

pub const DETACHED: &str = "VAFS_DETACHED";
const ALIVE: &str = "\0alive";
const READY: &str = "\0ready";
const FAILED: &str = "\0failed";
const MISUSED: &str = "\0misused";

const PULSE: Duration = Duration::from_secs(1);
/// The parent gives up after this many missed pulses in a row. It counts pulses and not elapsed time, so that
/// suspending both processes with Ctrl-Z does no harm.
const MAX_MISSED_PULSES: u32 = 10;

static IS_STARTING: AtomicBool = AtomicBool::new(true);

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED).is_some()
}

/// Starts the copy, and waits until it is ready or has failed. Returns `Err` only for a failure that the copy could not
/// report itself.
pub fn start_copy() -> Result<Exit> {
    let is_terminated = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGTERM, is_terminated.clone())?;
    let mut args = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(args.next().unwrap_or_default()).args(args).env(DETACHED, "1");
    // The socket belongs to the service that ran this command. Mounting the array must not report that service as
    // ready.
    command.env_remove("NOTIFY_SOCKET");
    let mut copy = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let lines = lines_of(&mut copy);
    let mut missed_pulses = 0;
    while missed_pulses < MAX_MISSED_PULSES {
        if is_terminated.swap(false, Relaxed) {
            _ = kill_process(Pid::from_child(&copy), Signal::TERM);
        }
        let line = match lines.recv_timeout(PULSE) {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) => return Err(ended_early(copy)),
            Err(RecvTimeoutError::Timeout) => {
                missed_pulses += 1;
                continue;
            }
        };
        missed_pulses = 0;
        match line.as_str() {
            ALIVE => {}
            READY => return Ok(Exit::Done),
            FAILED => return Ok(reaped(copy, Exit::Failed)),
            MISUSED => return Ok(reaped(copy, Exit::Usage)),
            line => say(line),
        }
    }
    // Kill the copy, or it might still mount the array after this command has reported failure.
    _ = copy.kill();
    Err(Failure::new("the daemon stopped answering before the array was mounted, and was killed"))
}

fn lines_of(copy: &mut Child) -> Receiver<String> {
    let (sender, lines) = channel();
    if let Some(output) = copy.stdout.take() {
        let mut read = BufReader::new(output).lines().map_while(std::io::Result::ok);
        std::thread::spawn(move || read.try_for_each(|line| sender.send(line)));
    }
    lines
}

/// Waits briefly for the copy to exit, so that its locks are released, and returns `exit`.
fn reaped(mut copy: Child, exit: Exit) -> Exit {
    bounded::within(PULSE, move || copy.wait());
    exit
}

fn ended_early(mut copy: Child) -> Failure {
    let status = bounded::within(PULSE, move || copy.wait().ok()).flatten();
    let how = status.map(|status| format!(" ({status})")).unwrap_or_default();
    Failure::new(format_args!("the daemon ended before the array was mounted{how}"))
}

/// In the detached copy, starts a thread that prints `ALIVE` once a second until the mount is ready.
pub fn start_pulse() {
    if is_detached() {
        std::thread::spawn(|| {
            while IS_STARTING.load(Relaxed) {
                say(ALIVE);
                std::thread::sleep(PULSE);
            }
        });
    }
}

pub fn report_ready() -> Result<()> {
    if is_detached() {
        let null = File::options().write(true).open("/dev/null")?;
        _ = rustix::process::setsid();
        rustix::process::umask(Mode::from_raw_mode(0o022));
        say(READY);
        IS_STARTING.store(false, Relaxed);
        rustix::stdio::dup2_stdout(null)?;
    }
    Ok(())
}

/// Call this just before the process exits. A detached copy that failed tells its parent so, and releases the caller's
/// stderr.
pub fn report_exit(exit: Exit) {
    if is_detached() && exit != Exit::Done {
        if let Ok(null) = File::options().write(true).open("/dev/null") {
            _ = rustix::stdio::dup2_stderr(null);
        }
        say(if exit == Exit::Usage { MISUSED } else { FAILED });
    }
}
