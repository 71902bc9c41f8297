//! Runs the owner's program on each event: one at a time, in order, and never through a shell.

use crate::bounded;
use crate::outcome::{Failure, Result};
use crate::server::reopen::Alerter;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};
use vafs::{Event, Listener};

const MAX_WAITING: usize = 256;
/// The program is killed after this long, so that one hung run cannot hold back the news of a failing disk.
const MAX_RUN: Duration = Duration::from_secs(60);
/// How long the daemon delays its exit for events that are still queued.
const MAX_FINISHING: Duration = Duration::from_secs(5);
/// How long the daemon waits for the run that reports why it is exiting. It has to wait, because a service manager
/// kills whatever outlives the daemon.
const MAX_LAST_RUN: Duration = Duration::from_secs(30);

pub struct Hook {
    program: Program,
    /// `None` ends the thread.
    notices: SyncSender<Option<Notice>>,
    ended: Receiver<()>,
}

#[derive(Clone)]
struct Program {
    path: PathBuf,
    mount_point: PathBuf,
}

/// What the program is told: an event of the array, or a failure of the daemon.
struct Notice {
    kind: String,
    member: Option<u8>,
    message: String,
    time: i64,
}

impl Notice {
    fn of(event: &Event) -> Self {
        let Event { kind, member, message, time, .. } = event.clone();
        Self { kind, member, message, time }
    }

    fn failure(message: &str) -> Self {
        Self {
            kind: "failure".into(),
            member: None,
            message: crate::outcome::without_errnos(message),
            time: jiff::Timestamp::now().as_second(),
        }
    }
}

impl Hook {
    pub fn start(program: &Path, at: &Path) -> Result<Self> {
        let program = Program { path: locate(program)?, mount_point: at.to_owned() };
        let (notices, queue) = sync_channel::<Option<Notice>>(MAX_WAITING);
        let (end, ended) = sync_channel(1);
        let own_program = program.clone();
        std::thread::spawn(move || {
            for notice in queue.iter().map_while(|notice| notice) {
                own_program.tell(&notice);
            }
            end.send(())
        });
        Ok(Self { program, notices, ended })
    }

    pub fn listener(&self) -> Listener {
        let notices = self.notices.clone();
        Arc::new(move |event| _ = notices.try_send(Some(Notice::of(event))))
    }

    /// Returns a function that queues a `failure` event for the whole array.
    pub fn alerter(&self) -> Alerter {
        let notices = self.notices.clone();
        Box::new(move |message| _ = notices.try_send(Some(Notice::failure(message))))
    }

    /// Returns a function that starts the program with a `failure` event and does not wait for it. This is for a daemon
    /// that is about to abort.
    pub fn last_words(&self, message: &str) -> impl Fn() + Send + Sync + use<> {
        let (program, message) = (self.program.clone(), message.to_owned());
        move || _ = program.spawn(&Notice::failure(&message))
    }

    /// Stops the hook, after a short wait for queued events. Then reports `failure`, if given, even if some events are
    /// still queued.
    pub fn finish(self, failure: Option<&str>) {
        _ = self.notices.try_send(None);
        _ = self.ended.recv_timeout(MAX_FINISHING);
        if let Some(notice) = failure.map(Notice::failure) {
            bounded::within(MAX_LAST_RUN, move || self.program.tell(&notice));
        }
    }
}

/// Finds the program and checks that it is executable, so that a wrong name fails the mount and not the alert on the
/// day that a disk dies.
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

impl Program {
    fn tell(&self, notice: &Notice) {
        if let Err(error) = self.spawn(notice).and_then(await_end) {
            tracing::warn!("the event hook {:?} failed: {error}", self.path);
        }
    }

    fn spawn(&self, notice: &Notice) -> std::io::Result<Child> {
        let member = notice.member.map(|number| number.to_string()).unwrap_or_default();
        let mut command = Command::new(&self.path);
        command
            .env("VAFS_EVENT", &notice.kind)
            .env("VAFS_MESSAGE", &notice.message)
            .env("VAFS_TIME", notice.time.to_string())
            .env("VAFS_MOUNT", &self.mount_point)
            .env("VAFS_MEMBER", member);
        command.env_remove(super::detach::DETACHED).env_remove("NOTIFY_SOCKET");
        // The program must not inherit the daemon's output, or it would hold open the pipes of whoever started the
        // daemon.
        super::process::spawn_ordinary(
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()),
        )
    }
}

fn await_end(mut child: Child) -> std::io::Result<()> {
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
