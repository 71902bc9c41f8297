//! Makes the calls on paths in worker processes, each a copy of this program.
//!
//! A thread would not be enough. Once a FUSE daemon has read a thread's request, that thread cannot be killed, and its
//! process cannot exit. The shell would then go on waiting for a command that had already given up.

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

/// The program acts as a worker when it is started with this name as `argv[0]`.
pub const WORKER_NAME: &str = "vafs-paths";

/// The idle workers, or `None` once they are dismissed. It is always `None` in unit tests, because the test binary
/// cannot act as a worker.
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

/// Makes a call in a worker, or on a thread if no worker is available. Returns `None` on a timeout.
pub fn ask(call: Call, path: &Path, limit: Duration) -> Option<io::Result<Value>> {
    // An unmount needs a process even after the workers are dismissed. It waits for the daemon, and the daemon could
    // never exit while one of its own threads was waiting in that call.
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

/// The main loop of a worker. Calls run on threads, so that the worker notices when its parent has gone and exits even
/// in the middle of a call.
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
