//! What the kernel leaves to the daemon to find out about the process behind a request.

use crate::words::Attr;
use fuser::Request;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

pub fn owns(request: &Request, attr: &Attr) -> bool {
    is_root(request) || request.uid() == Some(attr.uid)
}

/// The mode bits that a file loses by the caller's write or `chown`. Setgid stays only where it
/// has no effect and the caller is of the group.
pub fn lost_bits(request: &Request, attr: &Attr) -> u16 {
    let keeps_setgid = attr.mode & 0o2010 == 0o2000 && speaks_for(request, attr.gid);
    if keeps_setgid { 0o4000 } else { 0o6000 }
}

/// Whether the caller may keep a setgid bit for this group.
pub fn speaks_for(request: &Request, gid: u32) -> bool {
    let is_supplementary = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let groups =
            status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        groups.split_whitespace().any(|group| group.parse() == Ok(gid))
    };
    is_root(request) || request.gid() == Some(gid) || is_supplementary()
}
