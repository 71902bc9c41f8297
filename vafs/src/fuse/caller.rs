//! What the kernel leaves to the daemon to find out about the process behind a request.

use fuser::Request;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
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
