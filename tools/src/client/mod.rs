//! Finds the array that a command acts on, and sends requests to it.

pub mod connection;
pub mod remount;
pub mod unmount;

use crate::control::protocol::{Overview, Reply, Request};
use crate::control::socket::{self, FINISHING};
use crate::host::mount_table::{self, Mounted};
use crate::host::paths;
use crate::outcome::{Failure, Result};
use crate::server::Server;
use connection::{Connection, PATIENCE};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use vafs::Status;

/// How long to wait for each daemon when asking which one uses some disks. It is short because a hung daemon may have
/// nothing to do with the command.
const MAX_ASKING_ROUND: Duration = Duration::from_secs(5);
/// The timeout of the `statfs` that tests for a dead daemon. If the daemon is dead, the kernel fails the call at once.
const MAX_STALE_CHECK: Duration = Duration::from_secs(2);

pub enum Client {
    Mounted(Mounted),
    /// An array that is not mounted. This process has opened it, and executes the requests itself.
    Unmounted(Box<Server>),
}

/// Whether any daemon of this user has been unmounted and is still writing its last changes.
pub fn is_any_finishing() -> bool {
    let sockets = socket::find(rustix::process::geteuid().as_raw(), FINISHING);
    sockets.iter().any(|socket| connection::answers(socket))
}

/// Whether the daemon of a mount has died. Only its own user and root can tell.
///
/// A daemon that was killed while asking the kernel to drop cached pages is stuck: the kernel waits for an answer from
/// that same daemon, which keeps the mount and the members. This function then aborts the FUSE connection, so that the
/// process can exit.
pub fn is_stale(mounted: &Mounted) -> bool {
    if socket::find(mounted.uid, &mounted.device).iter().any(|it| socket::is_held_by_zombie(it)) {
        return mount_table::abort(mounted);
    }
    let is_cut_off = |error: std::io::Error| error.kind() == ErrorKind::NotConnected;
    !socket::find(mounted.uid, &mounted.device).iter().any(|it| socket::is_listened_on(it))
        && paths::statfs(&mounted.at, MAX_STALE_CHECK).is_err_and(is_cut_off)
}

/// Whether a mounted array uses any of `disks` as a member. Returns `None` if its daemon does not answer.
pub fn uses(mounted: &Mounted, disks: &[PathBuf]) -> Option<bool> {
    let overview = Client::Mounted(mounted.clone()).overview_within(MAX_ASKING_ROUND).ok()?;
    Some(has_member_among(&overview.status, disks))
}

fn has_member_among(status: &Status, disks: &[PathBuf]) -> bool {
    let mut in_use = status.members.iter().filter(|member| member.total_bytes > 0);
    let disks: Vec<_> = disks.iter().filter_map(|disk| mount_table::resolve(disk).ok()).collect();
    in_use.any(|member| disks.iter().any(|disk| member.path == disk.to_string_lossy()))
}

/// Turns `Reply::Failed` into an error.
pub fn checked(reply: Reply) -> Result<Reply> {
    if let Reply::Failed(message) = reply { Err(Failure::new(message)) } else { Ok(reply) }
}

pub fn unexpected<T>(reply: Reply) -> Result<T> {
    Err(Failure::new(format_args!("the daemon answered {reply:?}; is it another version of vafs?")))
}

impl Client {
    pub fn at(at: Option<&Path>) -> Result<Self> {
        mount_table::choose(at).map(Self::Mounted)
    }

    /// Finds the mounted array that uses any of `disks` as a member. Daemons that hang are skipped.
    pub fn using(disks: &[PathBuf]) -> Result<Option<Self>> {
        let (sender, answers) = mpsc::channel();
        for mounted in mount_table::distinct()? {
            let (sender, client) = (sender.clone(), Self::Mounted(mounted));
            std::thread::spawn(move || {
                if let Ok(overview) = client.overview_within(MAX_ASKING_ROUND) {
                    _ = sender.send((client, overview.status));
                }
            });
        }
        drop(sender);
        let user = answers.iter().find(|(_, status)| has_member_among(status, disks));
        Ok(user.map(|(client, _)| client))
    }

    /// Executes a request and returns its reply. Waits as long as the daemon still answers status requests.
    pub fn call(&self, request: Request) -> Result<Reply> {
        checked(match self {
            Self::Unmounted(server) => server.execute(request),
            Self::Mounted(mounted) => {
                Connection::send(mounted, &request, PATIENCE)?.await_reply()?
            }
        })
    }

    pub fn overview(&self) -> Result<Overview> {
        self.overview_within(PATIENCE)
    }

    pub fn overview_within(&self, limit: Duration) -> Result<Overview> {
        let reply = match self {
            Self::Unmounted(server) => server.execute(Request::Status),
            Self::Mounted(mounted) => {
                Connection::send(mounted, &Request::Status, limit)?.receive()?
            }
        };
        match checked(reply)? {
            Reply::Status(overview) => Ok(*overview),
            reply => unexpected(reply),
        }
    }
}
