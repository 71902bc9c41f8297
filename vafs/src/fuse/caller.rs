//! What the kernel leaves to the daemon to find out about the process behind a request.

use crate::types::Attr;
use fuser::Request;

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl From<&Request> for Caller {
    fn from(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }
}

impl Caller {
    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    pub fn owns(self, attr: &Attr) -> bool {
        self.is_root() || self.uid == Some(attr.uid)
    }

    /// The mode bits that a file loses by the caller's write or `chown`. Setgid stays only where it
    /// has no effect and the caller is of the group.
    pub fn lost_bits(self, attr: &Attr) -> u16 {
        let keeps_setgid = attr.mode & 0o2010 == 0o2000 && self.speaks_for(attr.gid);
        if keeps_setgid { 0o4000 } else { 0o6000 }
    }

    /// Whether the caller may keep a setgid bit for this group.
    pub fn speaks_for(self, gid: u32) -> bool {
        let is_supplementary = || {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            let groups =
                status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
            groups.split_whitespace().any(|group| group.parse() == Ok(gid))
        };
        self.is_root() || self.gid == Some(gid) || is_supplementary()
    }
}
