//! Finds the array that a command means, and sends it requests.

use super::protocol::{self, MAX_REPLY_BYTES, Overview, Reply, Request};
use super::runtime_dir;
use super::server::Server;
use crate::mount_table::{self, Mounted};
use crate::outcome::{Failure, Result, tell};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use vafs::MemberStatus;

/// A daemon answers for its status, and notices that its last mount is gone, well within this time.
const PATIENCE: Duration = Duration::from_secs(5);

pub enum Client {
    Mounted(Mounted),
    /// Opened by this process.
    Unmounted(Server),
}

/// A device number is used again as soon as it is unmounted, so the process id is in the name too.
pub fn socket_name(device: &str, pid: &str) -> String {
    format!("{device}-{pid}")
}

/// The name of the socket of a daemon whose mount is gone, and that is writing its last changes.
pub const FINISHING: &str = "finishing";

fn dial(uid: u32, device: &str) -> Option<UnixStream> {
    let dirs = runtime_dir::places(uid).into_iter().filter(|dir| runtime_dir::is_private(dir, uid));
    let (prefix, sockets) =
        (socket_name(device, ""), dirs.filter_map(|dir| dir.read_dir().ok()).flatten().flatten());
    let mut own = sockets.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    own.find_map(|entry| UnixStream::connect(entry.path()).ok())
}

fn try_connect(mounted: &Mounted) -> Option<UnixStream> {
    dial(mounted.uid, &mounted.device)
}

pub fn is_any_finishing() -> bool {
    dial(rustix::process::geteuid().as_raw(), FINISHING).is_some()
}

/// Whether the daemon of a mount has died. Only its own user and root can tell.
pub fn is_stale(mounted: &Mounted) -> bool {
    let is_cut_off = |error| error == rustix::io::Errno::NOTCONN;
    try_connect(mounted).is_none() && rustix::fs::statfs(&mounted.at).is_err_and(is_cut_off)
}

fn connect(mounted: &Mounted) -> Result<UnixStream> {
    let (at, user) = (&mounted.at, rustix::process::geteuid());
    try_connect(mounted).ok_or_else(|| match user.is_root() || user.as_raw() == mounted.uid {
        true => Failure::new(format_args!("the daemon of {at:?} does not answer; if it was killed, `vafs mount` clears the mount and starts anew")),
        false => Failure::new(format_args!("the array at {at:?} belongs to user {}; run this as that user or as root", mounted.uid)),
    })
}

fn receive(stream: &UnixStream) -> Result<Reply> {
    let silent = |error| Failure::new(format_args!("the daemon stopped answering: {error}"));
    checked(protocol::receive(stream, MAX_REPLY_BYTES).map_err(silent)?)
}

fn checked(reply: Reply) -> Result<Reply> {
    if let Reply::Failed(message) = reply { Err(Failure::new(message)) } else { Ok(reply) }
}

pub fn unexpected<T>(reply: Reply) -> Result<T> {
    Err(Failure::new(format_args!("the daemon answered {reply:?}; is it another version of vafs?")))
}

impl Client {
    pub fn at(at: Option<&Path>) -> Result<Self> {
        mount_table::choose(at).map(Self::Mounted)
    }

    /// The mounted array that one of these is a member of. A daemon that hangs is passed over.
    pub fn using(disks: &[PathBuf]) -> Result<Option<Self>> {
        let disks =
            disks.iter().map(|disk| mount_table::resolve(disk)).collect::<Result<Vec<_>>>()?;
        let is_given = |it: &MemberStatus| {
            it.total_bytes > 0 && disks.iter().any(|disk| it.path == disk.to_string_lossy())
        };
        let uses = |mounted: &Mounted| {
            let stream = try_connect(mounted)?;
            stream.set_read_timeout(Some(PATIENCE)).ok()?;
            protocol::send(&stream, &Request::Status).ok()?;
            let Reply::Status(overview) = receive(&stream).ok()? else { return None };
            overview.status.members.iter().any(is_given).then(|| Self::Mounted(mounted.clone()))
        };
        Ok(mount_table::all()?.iter().find_map(uses))
    }

    pub fn call(&self, request: Request) -> Result<Reply> {
        match self {
            Self::Unmounted(server) => checked(server.execute(request)),
            Self::Mounted(mounted) => {
                let stream = connect(mounted)?;
                protocol::send(&stream, &request)?;
                receive(&stream)
            }
        }
    }

    pub fn overview(&self) -> Result<Overview> {
        match self.call(Request::Status)? {
            Reply::Status(overview) => Ok(*overview),
            reply => unexpected(reply),
        }
    }
}

/// Unmounts, and waits until the daemon has released the members.
pub fn unmount(mounted: &Mounted, lazily: bool) -> Result<()> {
    if is_stale(mounted) {
        return mount_table::unmount(&mounted.at, true);
    }
    let stream = connect(mounted)?;
    protocol::send(&stream, &Request::AwaitExit)?;
    receive(&stream)?;
    // If this fails, so will the daemon's last sync, which says why.
    let synced = Client::Mounted(mounted.clone()).call(Request::Sync).map(drop);
    mount_table::unmount(&mounted.at, lazily)?;
    let lives_on = lazily
        || mount_table::all()?
            .iter()
            .any(|other| other.device == mounted.device && other.at != mounted.at);
    if lives_on {
        return synced;
    }
    let ((_waiting, done), mounted) = (mpsc::channel::<()>(), mounted.clone());
    std::thread::spawn(move || {
        let is_late = done.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout);
        if is_late && try_connect(&mounted).is_some() {
            tell(format_args!(
                "vafs: {:?} is unmounted here, but a container or another mount namespace still \
                 has it; waiting for that to let go",
                mounted.at
            ));
        }
    });
    receive(&stream).map(drop)
}
