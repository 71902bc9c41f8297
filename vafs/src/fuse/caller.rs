//! Finds out the credentials of the process behind a request, for the checks that the kernel leaves to the daemon.
//!
//! On a mount that can be id-mapped, most requests carry only the caller's thread id, and no uid or gid. The
//! credentials are then read from `/proc`. They are needed only for setuid and setgid bits and for `trusted.*` xattrs.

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
    /// Whether the caller is a user process in the daemon's user namespace. Only then are these ids certain to be the
    /// ids that it acts with.
    is_native: bool,
}

impl From<&Request> for Caller {
    fn from(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }
}

impl Caller {
    /// Reads the caller's credentials from `/proc`. Returns `None` if the daemon cannot see the caller's thread, as
    /// when the daemon runs in a container.
    fn credentials(self) -> Option<Credentials> {
        let is_own_proc = read_link("/proc/self").ok()? == *std::process::id().to_string();
        let dir = is_own_proc.then(|| format!("/proc/{}", self.pid))?;
        let status = read_to_string(format!("{dir}/status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let numbers = |name| Some(field(name)?.split_whitespace().flat_map(str::parse::<u32>));
        // A kernel thread, such as an NFS server's, has no `VmSize`. In the lines `Uid:` and `Gid:`, the fourth number
        // is the id that is used for file access.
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

    /// Whether the caller has a capability, or `None` if that cannot be determined. If the request carries a uid, root
    /// is taken to have all capabilities and other users none.
    fn has(self, capability: CapabilitySet) -> Option<bool> {
        match self.uid {
            Some(uid) => Some(uid == 0),
            None => self.credentials().map(|it| it.capabilities.contains(capability)),
        }
    }

    /// Whether `listxattr` shows `trusted.*` names to the caller. In doubt it does: that reveals only the names, and
    /// hiding them would make a backup lose those xattrs.
    pub fn sees_trusted_names(self) -> bool {
        self.has(CapabilitySet::SYS_ADMIN).unwrap_or(true)
    }

    /// Whether the caller's writes leave setuid and setgid bits in place.
    pub fn keeps_privileges(self) -> bool {
        self.has(CapabilitySet::FSETID) == Some(true)
    }

    pub fn owns(self, attr: &Attr) -> bool {
        self.has(CapabilitySet::FOWNER) == Some(true)
            || self.uid.or_else(|| Some(self.credentials()?.uid)) == Some(attr.uid)
    }

    /// The mode bits that a file loses when the caller writes to it or changes its owner. Setuid always goes. Setgid
    /// stays only if the file is not executable by its group and the caller may keep the bit (`speaks_for`).
    pub fn lost_bits(self, attr: &Attr) -> u16 {
        let keeps_setgid = attr.mode & 0o2010 == 0o2000 && self.speaks_for(attr.gid) == Some(true);
        if keeps_setgid { 0o4000 } else { 0o6000 }
    }

    /// Whether the caller may keep a setgid bit for the group `gid`, by being in that group or having `CAP_FSETID`.
    /// Returns `None` if that cannot be determined.
    pub fn speaks_for(self, gid: u32) -> Option<bool> {
        if self.gid == Some(gid) || self.keeps_privileges() {
            return Some(true);
        }
        let credentials = self.credentials().filter(|it| it.is_native)?;
        Some(credentials.groups.contains(&gid))
    }
}
