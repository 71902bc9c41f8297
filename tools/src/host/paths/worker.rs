//! Makes the calls in other processes, each a copy of this program.
//!
//! A thread would not do. One whose request a FUSE daemon has read cannot be killed, and its process
//! cannot end without it, so the shell would go on waiting for a command that had given up.

use super::calls::{Call, perform};
use super::lock;
use crate::bounded;
use crate::json_lines;
use crate::outcome::{Exit, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

const MAX_MESSAGE_BYTES: u64 = 16 << 20;

/// The name under which the program is a worker.
pub const WORKER_NAME: &str = "vafs-paths";

/// `None` once they are dismissed. A test harness cannot act as one.
static IDLE: Mutex<Option<Vec<Worker>>> =
    Mutex::new(if cfg!(test) { None } else { Some(Vec::new()) });

struct Worker {
    process: Child,
    stream: UnixStream,
}

#[derive(Serialize, Deserialize)]
enum Answer {
    Value(Value),
    Errno(i32),
    Failed(String),
}

/// `None` if the limit passes. Where no worker is to be had, a thread makes the call.
pub fn ask(call: Call, path: &Path, limit: Duration) -> Option<io::Result<Value>> {
    // An unmount waits for the daemon, which could never end with a thread of its own in one.
    let needs_process = matches!(call, Call::Unmount { .. }) && !cfg!(test);
    let worker = Worker::take().or_else(|| needs_process.then(Worker::start)?.ok());
    let Some(worker) = worker.filter(|worker| worker.send(call, path, limit).is_ok()) else {
        let path = path.to_owned();
        return bounded::within(limit, move || perform(call, &path));
    };
    match json_lines::receive(&worker.stream, MAX_MESSAGE_BYTES) {
        Ok(answer) => {
            worker.put_back();
            Some(match answer {
                Answer::Value(value) => Ok(value),
                Answer::Errno(errno) => Err(io::Error::from_raw_os_error(errno)),
                Answer::Failed(message) => Err(io::Error::other(message)),
            })
        }
        Err(error) => {
            std::thread::spawn(move || worker.end());
            (error.kind() != ErrorKind::WouldBlock).then_some(Err(error))
        }
    }
}

/// Ends the idle workers, and starts no more.
pub fn dismiss_workers() {
    let idle = lock(&IDLE).take();
    for worker in idle.unwrap_or_default() {
        worker.end();
    }
}

impl Worker {
    fn take() -> Option<Self> {
        let idle = lock(&IDLE).as_mut()?.pop();
        idle.or_else(|| Self::start().ok())
    }

    fn start() -> io::Result<Self> {
        let (stream, theirs) = UnixStream::pair()?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0(WORKER_NAME).current_dir("/");
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        Ok(Self { process: command.stderr(Stdio::null()).spawn()?, stream })
    }

    fn send(&self, call: Call, path: &Path, limit: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(Some(limit))?;
        json_lines::send(&self.stream, &(call, path.as_os_str()))
    }

    fn put_back(self) {
        match lock(&IDLE).as_mut() {
            Some(idle) => idle.push(self),
            None => self.end(),
        }
    }

    fn end(mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// The worker's side. It ends with whoever started it, even in the middle of a call.
pub fn work() -> Result<Exit> {
    while let Ok((call, path)) =
        json_lines::receive::<(Call, OsString)>(io::stdin(), MAX_MESSAGE_BYTES)
    {
        std::thread::spawn(move || {
            let answer = match perform(call, path.as_ref()) {
                Ok(value) => Answer::Value(value),
                Err(error) => match error.raw_os_error() {
                    Some(errno) => Answer::Errno(errno),
                    None => Answer::Failed(error.to_string()),
                },
            };
            json_lines::send(io::stdout(), &answer)
        });
    }
    Ok(Exit::Done)
}
