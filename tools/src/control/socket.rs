//! The names of control sockets, and reaching one without hanging.
//!
//! A socket is called `DEVICE-PID`, since a device number is used again as soon as it is unmounted.

use super::runtime_dir;
use crate::outcome::{Failure, Result};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Stands for the device once the mount is gone, while the daemon writes its last changes.
pub const FINISHING: &str = "finishing";

fn pid_of(socket: &Path) -> Option<u32> {
    socket.file_name()?.to_str()?.rsplit_once('-')?.1.parse().ok()
}

/// The same daemon's socket under another device.
pub fn renamed(socket: &Path, device: &str) -> PathBuf {
    socket.with_file_name(format!("{device}-{}", pid_of(socket).unwrap_or_default()))
}

/// Also removes the sockets of daemons that were killed.
pub fn listen(runtime: &Path, device: &str) -> Result<(PathBuf, UnixListener)> {
    let own_pid = std::process::id();
    let is_dead = |pid| pid == own_pid || !Path::new(&format!("/proc/{pid}")).exists();
    for entry in runtime.read_dir().map_err(Failure::at(runtime))?.flatten() {
        if pid_of(&entry.path()).is_some_and(is_dead) {
            _ = std::fs::remove_file(entry.path());
        }
    }
    let socket = runtime.join(format!("{device}-{own_pid}"));
    let listener = UnixListener::bind(&socket).map_err(Failure::at(&socket))?;
    Ok((socket, listener))
}

/// A user's sockets for a device. Some may be those of daemons that were killed.
pub fn find(uid: u32, device: &str) -> Vec<PathBuf> {
    let prefix = format!("{device}-");
    let dirs = runtime_dir::places(uid).into_iter().filter(|dir| runtime_dir::is_private(dir, uid));
    let entries = dirs.filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
    let own = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    own.map(|entry| entry.path()).collect()
}

/// Connecting, and each read and write after it, fails with `WouldBlock` once the limit passes.
pub fn dial(socket: &Path, limit: Duration) -> io::Result<UnixStream> {
    let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
    let stream =
        UnixStream::from(rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?);
    stream.set_read_timeout(Some(limit))?;
    // This also bounds `connect`, which waits once a stopped daemon's backlog is full.
    stream.set_write_timeout(Some(limit))?;
    rustix::net::connect(&stream, &SocketAddrUnix::new(socket)?)?;
    Ok(stream)
}

/// Whether its daemon lives, be it stopped.
pub fn is_listened_on(socket: &Path) -> bool {
    match dial(socket, Duration::from_millis(100)) {
        Ok(_) => true,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}

/// Whether its daemon was killed, and has a thread left that cannot end.
pub fn is_held_by_zombie(socket: &Path) -> bool {
    let status =
        pid_of(socket).and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/status")).ok());
    status.is_some_and(|it| it.contains("\nState:\tZ") && !it.contains("\nThreads:\t1\n"))
        && is_listened_on(socket)
}
