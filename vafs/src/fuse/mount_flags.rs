//! The mount options, and their translation into the kernel's flags and the array's rules for access times.

use crate::fs::{AtimeRule, AtimeRules};
use rustix::mount::MountFlags as KernelFlags;

bitflags::bitflags! {
    /// Mount options. With no flag set, the mount is `nosuid,nodev`, and other users can access it only if root mounted
    /// it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MountFlags: u32 {
        /// Honour setuid and setgid bits.
        const SUID = 1;
        /// Honour device nodes.
        const DEV = 1 << 1;
        /// Refuse to run programs.
        const NO_EXEC = 1 << 2;
        /// Make every change durable before it returns.
        const SYNC = 1 << 3;
        /// Let other users access the mount. Needs `user_allow_other` in `/etc/fuse.conf`.
        const ALLOW_OTHER = 1 << 4;
        /// Make every change except a write durable before it returns, as an NFS server assumes.
        const DIRSYNC = 1 << 5;
        /// Never update access times.
        const NO_ATIME = 1 << 6;
        /// Never update the access times of directories.
        const NO_DIR_ATIME = 1 << 7;
        /// Update the access time on every read.
        const STRICT_ATIME = 1 << 8;
        /// Show `lazytime` in the mount table. It has no other effect: times are always written with the next commit.
        const LAZYTIME = 1 << 9;
        /// Follow no symlinks. Needs Linux 5.10.
        const NO_SYMFOLLOW = 1 << 10;
        /// Mount as `fuseblk` on a loop device, if this user is allowed to. The kernel passes `sync` and `syncfs` on to
        /// the daemon only for such a mount.
        const SYNCFS = 1 << 11;
    }
}

impl MountFlags {
    /// Converts these options to the flags of mount(2).
    pub(super) fn for_kernel(self, is_read_only: bool) -> KernelFlags {
        let mut flags = match self.atime_rules().others {
            AtimeRule::Never => KernelFlags::NOATIME,
            AtimeRule::Relative => KernelFlags::RELATIME,
            AtimeRule::Always => KernelFlags::STRICTATIME,
        };
        flags.set(KernelFlags::RDONLY, is_read_only);
        flags.set(KernelFlags::NOSUID, !self.contains(Self::SUID));
        flags.set(KernelFlags::NODEV, !self.contains(Self::DEV));
        for (ours, theirs) in [
            (Self::NO_EXEC, KernelFlags::NOEXEC),
            (Self::SYNC, KernelFlags::SYNCHRONOUS),
            (Self::DIRSYNC, KernelFlags::DIRSYNC),
            (Self::NO_DIR_ATIME, KernelFlags::NODIRATIME),
            (Self::LAZYTIME, KernelFlags::LAZYTIME),
            (Self::NO_SYMFOLLOW, KernelFlags::NOSYMFOLLOW),
        ] {
            flags.set(theirs, self.contains(ours));
        }
        flags
    }

    /// The rules for updating access times. As in the kernel, `strictatime` overrides `noatime`.
    pub(super) fn atime_rules(self) -> AtimeRules {
        let others = match (self.contains(Self::STRICT_ATIME), self.contains(Self::NO_ATIME)) {
            (true, _) => AtimeRule::Always,
            (false, true) => AtimeRule::Never,
            (false, false) => AtimeRule::Relative,
        };
        let directories = if self.contains(Self::NO_DIR_ATIME) { AtimeRule::Never } else { others };
        AtimeRules { directories, others }
    }
}
