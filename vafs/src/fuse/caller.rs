//! What the kernel leaves to the daemon to find out about the process behind a request.
//!
//! Where mounts can be id-mapped, most requests name only the thread. Its credentials are then read
//! from `/proc`, which is needed only for setuid and setgid bits and for `trusted.*` names.

use crate::types::Attr;
use fuser::Request;
use rustix::thread::CapabilitySet;
use std::fs::{read_link, read_to_string};

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

struct Credentials {
    uid: u32,
    groups: Vec<u32>,
    capabilities: CapabilitySet,
    /// It is a process of the daemon's user namespace, so it acts by these ids and no others.
    is_native: bool,
}

impl From<&Request> for Caller {
    fn from(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }
}

impl Caller {
    /// `None` if the thread is out of sight, as it is from within a container.
    fn credentials(self) -> Option<Credentials> {
        let is_own_proc = read_link("/proc/self").ok()? == *std::process::id().to_string();
        let dir = is_own_proc.then(|| format!("/proc/{}", self.pid))?;
        let status = read_to_string(format!("{dir}/status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let numbers = |name| Some(field(name)?.split_whitespace().flat_map(str::parse::<u32>));
        // The fourth id is the one for files. A kernel thread, as of NFS, has no memory of its own.
        let is_native = field("VmSize:").is_some()
            && read_to_string(format!("{dir}/uid_map")).ok()
                == read_to_string("/proc/self/uid_map").ok();
        let held = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Credentials {
            uid: numbers("Uid:")?.nth(3)?,
            groups: numbers("Gid:")?.skip(3).chain(numbers("Groups:")?).collect(),
            capabilities: CapabilitySet::from_bits_retain(if is_native { held } else { 0 }),
            is_native,
        })
    }

    fn has(self, capability: CapabilitySet) -> Option<bool> {
        match self.uid {
            Some(uid) => Some(uid == 0),
            None => self.credentials().map(|it| it.capabilities.contains(capability)),
        }
    }

    /// Only the names are at stake, and a backup would lose them, so in doubt it does.
    pub fn sees_trusted_names(self) -> bool {
        self.has(CapabilitySet::SYS_ADMIN).unwrap_or(true)
    }

    /// Whether its writes leave setuid and setgid bits alone.
    pub fn keeps_privileges(self) -> bool {
        self.has(CapabilitySet::FSETID) == Some(true)
    }

    pub fn owns(self, attr: &Attr) -> bool {
        self.has(CapabilitySet::FOWNER) == Some(true)
            || self.uid.or_else(|| Some(self.credentials()?.uid)) == Some(attr.uid)
    }

    /// The mode bits that a file loses by the caller's write or `chown`. Setgid stays only where it
    /// has no effect and the caller is of the group.
    pub fn lost_bits(self, attr: &Attr) -> u16 {
        let keeps_setgid = attr.mode & 0o2010 == 0o2000 && self.speaks_for(attr.gid) == Some(true);
        if keeps_setgid { 0o4000 } else { 0o6000 }
    }

    /// Whether the caller may keep a setgid bit for this group, if that can be told.
    pub fn speaks_for(self, gid: u32) -> Option<bool> {
        if self.gid == Some(gid) || self.keeps_privileges() {
            return Some(true);
        }
        let credentials = self.credentials().filter(|it| it.is_native)?;
        Some(credentials.groups.contains(&gid))
    }
}
