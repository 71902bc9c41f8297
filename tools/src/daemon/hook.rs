//! Runs the owner's program on each event: one at a time, in order, and never through a shell.

use crate::outcome::{Failure, Result};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};
use vafs::{Event, Listener};

const MAX_WAITING: usize = 256;
/// A program that hangs must not hold back the news of a failing disk for ever.
const MAX_RUN: Duration = Duration::from_secs(60);
const MAX_FINISHING: Duration = Duration::from_secs(5);

pub struct Hook {
    /// `None` ends the thread.
    events: SyncSender<Option<Event>>,
    ended: Receiver<()>,
}

impl Hook {
    pub fn start(program: &Path, at: &Path) -> Result<Self> {
        let (program, at) = (locate(program)?, at.to_owned());
        let ((events, queue), (end, ended)) =
            (sync_channel::<Option<Event>>(MAX_WAITING), sync_channel(1));
        std::thread::spawn(move || {
            for event in queue.iter().map_while(|event| event) {
                run(&program, &at, &event).unwrap_or_else(|error| {
                    tracing::warn!("the event hook {program:?} failed: {error}")
                });
            }
            end.send(())
        });
        Ok(Self { events, ended })
    }

    pub fn listener(&self) -> Listener {
        let events = self.events.clone();
        Arc::new(move |event| _ = events.try_send(Some(event.clone())))
    }

    pub fn finish(self) {
        _ = self.events.try_send(None);
        _ = self.ended.recv_timeout(MAX_FINISHING);
    }
}

/// A mistake in the name shows at mount, and not on the day that a disk dies.
fn locate(program: &Path) -> Result<PathBuf> {
    let search =
        std::env::var_os("PATH").filter(|_| program.components().count() == 1).unwrap_or_default();
    let mut places =
        std::env::split_paths(&search).map(|dir| dir.join(program)).chain([program.to_owned()]);
    let found = places.find(|path| {
        path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
    });
    let found = found.ok_or_else(|| {
        Failure::new(format_args!("the event hook {program:?} is not a program that can be run"))
    })?;
    Ok(std::path::absolute(found)?)
}

fn run(program: &Path, at: &Path, event: &Event) -> std::io::Result<()> {
    let mut command = Command::new(program);
    command
        .env("VAFS_EVENT", &event.kind)
        .env("VAFS_MESSAGE", &event.message)
        .env("VAFS_TIME", event.time.to_string());
    command
        .env("VAFS_MOUNT", at)
        .env("VAFS_MEMBER", event.member.map(|number| number.to_string()).unwrap_or_default());
    command.env_remove(super::process::DETACHED).env_remove("NOTIFY_SOCKET");
    // Its output must not hold open the pipes of whoever started the daemon.
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let deadline = Instant::now() + MAX_RUN;
    while child.try_wait()?.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    child.kill()?;
    match child.wait()? {
        status if status.success() => Ok(()),
        status => Err(std::io::Error::other(status.to_string())),
    }
}
