//! The vafs mounts that the kernel lists, and taking one down. Never touches a mounted array.

use crate::outcome::{Failure, Result};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone)]
pub struct Mounted {
    pub at: PathBuf,
    /// `major:minor`, the same for every bind mount of it.
    pub device: String,
    /// Who runs its daemon.
    pub uid: u32,
}

pub fn all() -> Result<Vec<Mounted>> {
    let path = Path::new("/proc/self/mountinfo");
    Ok(std::fs::read(path)
        .map_err(Failure::at(path))?
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect())
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [_, b"fuse.vafs", _, options] = fields[fields.iter().position(|field| *field == b"-")?..]
    else {
        return None;
    };
    let uid = str::from_utf8(options)
        .ok()?
        .split(',')
        .find_map(|option| option.strip_prefix("user_id="))?
        .parse()
        .ok()?;
    Some(Mounted {
        at: unescape(fields.get(4)?),
        device: str::from_utf8(fields.get(2)?).ok()?.into(),
        uid,
    })
}

/// The kernel writes spaces, newlines and backslashes as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.extend(
            str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()),
        );
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// A path made absolute and free of symlinks, as far as it exists and answers.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(Failure::at(path))?;
    let real = absolute
        .ancestors()
        .find_map(|top| Some((top.canonicalize().ok()?, absolute.strip_prefix(top).ok()?)));
    Ok(real.map_or(absolute.clone(), |(top, rest)| {
        top.components().chain(rest.components()).collect()
    }))
}

/// Refuses a mount point and a disk, both resolved, of which one lies in the other.
pub fn check_apart(at: &Path, disk: &Path) -> Result<()> {
    let relation = match (at.starts_with(disk), disk.starts_with(at)) {
        (false, false) => return Ok(()),
        (true, _) => "lies inside",
        (false, true) => "would hide",
    };
    Err(Failure::new(format_args!(
        "the mount point {at:?} {relation} the disk {disk:?}; keep the two apart"
    )))
}

/// The array that a resolved path lies in.
pub fn holding(path: &Path) -> Result<Option<Mounted>> {
    Ok(all()?
        .into_iter()
        .filter(|it| path.starts_with(&it.at))
        .max_by_key(|it| it.at.as_os_str().len()))
}

/// Each array once, however often it is bound elsewhere.
pub fn distinct() -> Result<Vec<Mounted>> {
    let mut mounts = all()?;
    mounts.sort_by(|a, b| a.device.cmp(&b.device));
    mounts.dedup_by(|a, b| a.device == b.device);
    Ok(mounts)
}

/// The array at `at`, or else the only one.
pub fn choose(at: Option<&Path>) -> Result<Mounted> {
    let mounts = distinct()?;
    let list = || mounts.iter().map(|it| format!("{:?}", it.at)).collect::<Vec<_>>().join(", ");
    match (at, &mounts[..]) {
        (None, [only]) => Ok(only.clone()),
        (None, []) => Err(Failure::new("no array is mounted; mount one with `vafs mount DISK...`")),
        (None, _) => Err(Failure::new(format_args!(
            "several arrays are mounted ({}); choose one with --at",
            list()
        ))),
        (Some(at), _) => holding(&resolve(at)?)?.ok_or_else(|| match mounts.len() {
            0 => Failure::new(format_args!("no array is mounted at {at:?}")),
            _ => Failure::new(format_args!(
                "no array is mounted at {at:?}; there is one at {}",
                list()
            )),
        }),
    }
}

/// If `lazily`, it goes from the tree at once even while it is in use.
pub fn unmount(at: &Path, lazily: bool) -> Result<()> {
    let busy = || {
        Failure::new(format_args!(
            "{at:?} is in use; close its files and leave its directories (`fuser -vm` shows who)"
        ))
    };
    match rustix::mount::unmount(
        at,
        if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::BUSY) => Err(busy()),
        Err(Errno::PERM) => {
            let run = |program| {
                Command::new(program)
                    .arg(if lazily { "-uz" } else { "-u" })
                    .arg("--")
                    .arg(at)
                    .output()
            };
            let output = run("fusermount3")
                .or_else(|_| run("fusermount"))
                .map_err(Failure::at("fusermount3".as_ref()))?;
            match String::from_utf8_lossy(&output.stderr).trim() {
                _ if output.status.success() => Ok(()),
                said if said.contains("busy") => Err(busy()),
                said => Err(Failure::new(said.escape_debug())),
            }
        }
        result => result.map_err(Failure::at(at)),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_vafs_mounts_are_read_and_their_paths_unescaped() {
        let line = br"36 25 0:52 / /srv/my\040pool\134x rw,nosuid shared:1 - fuse.vafs d1:d2 rw,user_id=1000,group_id=0";
        let mounted = super::parse(line).unwrap();
        assert_eq!(
            (mounted.at.to_str(), &*mounted.device, mounted.uid),
            (Some(r"/srv/my pool\x"), "0:52", 1000)
        );
        assert!(super::parse(b"36 25 0:52 / /srv rw - fuse.sshfs host: rw,user_id=0").is_none());
    }
}
