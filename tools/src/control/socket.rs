//! Names and finds control sockets, and connects to one without hanging.
//!
//! A socket is named `DEVICE-PID`, after the mount's device number and the daemon's pid. The device number alone would
//! not be unique, because the kernel reuses it right after an unmount.

use super::runtime_dir;
use crate::outcome::{Failure, Result};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Replaces the device number in a socket's name once the mount is gone, while the daemon writes its last changes.
pub const FINISHING: &str = "finishing";

fn pid_of(socket: &Path) -> Option<u32> {
    socket.file_name()?.to_str()?.rsplit_once('-')?.1.parse().ok()
}

/// Returns the socket's path with `device` in place of its device number.
pub fn renamed(socket: &Path, device: &str) -> PathBuf {
    socket.with_file_name(format!("{device}-{}", pid_of(socket).unwrap_or_default()))
}

/// Creates this daemon's socket, after removing any that killed daemons left behind.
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

/// Lists a user's sockets for a device number. Some may have been left by killed daemons.
pub fn find(uid: u32, device: &str) -> Vec<PathBuf> {
    let prefix = format!("{device}-");
    let dirs = runtime_dir::places(uid).into_iter().filter(|dir| runtime_dir::is_private(dir, uid));
    let entries = dirs.filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
    let own = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    own.map(|entry| entry.path()).collect()
}

/// Connects to a socket. The connect, and each later read or write, fails with `WouldBlock` after `limit`.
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

/// Whether the socket's daemon is alive. A stopped daemon counts as alive.
pub fn is_listened_on(socket: &Path) -> bool {
    match dial(socket, Duration::from_millis(100)) {
        Ok(_) => true,
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    }
}

/// Whether the socket's daemon was killed but cannot exit, because one of its threads is stuck in the kernel.
pub fn is_held_by_zombie(socket: &Path) -> bool {
    let status =
        pid_of(socket).and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/status")).ok());
    status.is_some_and(|it| it.contains("\nState:\tZ") && !it.contains("\nThreads:\t1\n"))
        && is_listened_on(socket)
}
