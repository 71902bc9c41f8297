//! The system calls behind the functions of `paths`. On a hung filesystem, any of them may never return.

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use vafs::{MountFlags, Remounter};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Call {
    Canonical,
    IsDir,
    IsSymlink,
    HoldsFiles,
    Statfs,
    CreateDirAll,
    RemoveDir,
    Abort,
    Unmount { lazily: bool },
    Remount { device: [u32; 2], flags: u32, read_only: bool },
}

/// Makes one call on an absolute path, without a time limit.
pub fn perform(call: Call, path: &Path) -> io::Result<Value> {
    Ok(match call {
        Call::Canonical => json!(canonical(path).as_os_str()),
        Call::IsDir => json!(path.metadata()?.is_dir()),
        Call::IsSymlink => json!(path.symlink_metadata()?.is_symlink()),
        Call::HoldsFiles => json!(path.read_dir()?.next().is_some()),
        Call::Statfs => json!(rustix::fs::statfs(path).map(drop)?),
        Call::CreateDirAll => json!(std::fs::create_dir_all(path)?),
        Call::RemoveDir => json!(std::fs::remove_dir(path)?),
        Call::Abort => json!(abort(path)?),
        Call::Unmount { lazily } => json!(unmount(path, lazily)?),
        Call::Remount { device, flags, read_only } => {
            json!(remount(path, device, MountFlags::from_bits_retain(flags), read_only)?)
        }
    })
}

fn canonical(path: &Path) -> PathBuf {
    for top in path.ancestors() {
        if let (Ok(real), Ok(rest)) = (top.canonicalize(), path.strip_prefix(top)) {
            return real.components().chain(rest.components()).collect();
        }
    }
    path.to_owned()
}

/// Aborts the FUSE connection but keeps the mount. A forced unmount first aborts the connection, and then fails with
/// `EBUSY` because this function holds the mount open.
fn abort(at: &Path) -> io::Result<()> {
    let _held = rustix::fs::open(at, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    match rustix::mount::unmount(at, UnmountFlags::FORCE) {
        Err(Errno::BUSY) => Ok(()),
        result => Ok(result?),
    }
}

/// Changes the mount's flags in the kernel. It checks and remounts through one descriptor, because if the daemon
/// detaches the mount meanwhile, the path leads to the filesystem underneath.
fn remount(at: &Path, device: [u32; 2], flags: MountFlags, read_only: bool) -> io::Result<()> {
    let held = rustix::fs::open(at, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let how = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let stat = rustix::fs::statx(&held, "", how, StatxFlags::empty())?;
    let gone = || io::Error::other("the array is no longer mounted there");
    if [stat.stx_dev_major, stat.stx_dev_minor] != device {
        return Err(gone());
    }
    let path = format!("/proc/self/fd/{}", held.as_raw_fd());
    Remounter::tell_kernel(path.as_ref(), flags, read_only)
        .map_err(|error| if error.kind() == io::ErrorKind::InvalidInput { gone() } else { error })
}

fn unmount(at: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(at, flags) {
        Err(Errno::PERM) => unmount_as_user(at, lazily),
        result => Ok(result?),
    }
}

fn unmount_as_user(at: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily { "-uz" } else { "-u" };
    let run = |program| Command::new(program).args([flags, "--"]).arg(at).output();
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .map_err(|error| io::Error::other(format!("fusermount3 cannot be run: {error}")))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.contains("busy") => Err(Errno::BUSY.into()),
        said => Err(io::Error::other(said.escape_debug().to_string())),
    }
}
