//! Creates the kernel's mount: with mount(2) if this user is allowed to, and otherwise through `fusermount3`.

use super::MountFlags;
use super::buffer::MAX_TRANSFER_BYTES;
use super::loop_device::LoopDevice;
use super::requests::Requests;
use super::workers::LISTENERS;
use fuser::{Config, MountOption, Session, SessionACL};
use rustix::mount::{UnmountFlags, mount, unmount};
use rustix::process::{getegid, geteuid};
use std::ffi::CString;
use std::fs::File;
use std::io::{ErrorKind, Result};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// The parameters of a mount that is to be made.
pub struct Wish<'a> {
    pub(super) at: &'a Path,
    pub(super) source: &'a str,
    pub(super) flags: MountFlags,
    pub(super) is_read_only: bool,
    /// Mount options for the kernel's security module, such as SELinux's `context=…`.
    pub(super) labels: &'a [String],
}

/// A guard for a mount that was made with mount(2). Dropping it unmounts, unless `keep` was called when serving began.
#[derive(Default)]
pub struct Attachment {
    unserved_at: Option<PathBuf>,
    /// Keeps the mount namespace alive, to avoid a deadlock. Destroying a namespace waits for the daemon of each
    /// `fuseblk` mount in it. If a killed daemon is the last process in its namespace, this open file delays the
    /// destruction until the kernel has closed `/dev/fuse`.
    _namespace: Option<File>,
}

impl Attachment {
    pub fn keep(&mut self) {
        self.unserved_at = None;
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Some(at) = &self.unserved_at {
            _ = unmount(at, UnmountFlags::FORCE | UnmountFlags::DETACH);
        }
    }
}

impl Wish<'_> {
    pub fn attach(&self, requests: Requests) -> Result<(Session<Requests>, Attachment)> {
        let is_root = geteuid().is_root();
        let is_shared = is_root || self.flags.contains(MountFlags::ALLOW_OTHER);
        let mut config = Config::default();
        config.mount_options = self.options_for_fusermount();
        config.acl = if is_shared { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(LISTENERS);
        match is_root.then(|| self.mount_directly()) {
            Some(Ok((connection, attachment))) => {
                Ok((Session::from_fd(requests, connection.into(), config.acl, config)?, attachment))
            }
            Some(Err(error)) if error.kind() != ErrorKind::PermissionDenied => Err(error),
            _ => Ok((Session::new(requests, self.at, &config)?, Attachment::default())),
        }
    }

    fn mount_directly(&self) -> Result<(File, Attachment)> {
        let at = self.at.canonicalize()?;
        let flags = self.flags.for_kernel(self.is_read_only);
        let connect = |more: &str| -> Result<(File, CString)> {
            let connection = File::options().read(true).write(true).open("/dev/fuse")?;
            let options = format!(
                "fd={},rootmode=40000,user_id=0,group_id={},subtype=vafs,default_permissions,\
                 allow_other,max_read={MAX_TRANSFER_BYTES}{more}",
                connection.as_raw_fd(),
                getegid().as_raw()
            );
            let options = self.labels.iter().fold(options, |all, label| all + "," + label);
            Ok((connection, CString::new(options)?))
        };
        let on_device = || {
            let namespace = File::open("/proc/self/ns/mnt")?;
            let (connection, options) = connect(",blksize=4096")?;
            let (source, at) = (self.source.to_owned(), at.clone());
            let work = move || Ok(mount(source, at, "fuseblk", flags, &*options)?);
            LoopDevice::new()?.as_named(self.source, work).map(|()| (connection, Some(namespace)))
        };
        let (connection, namespace) = match self.flags.contains(MountFlags::SYNCFS).then(on_device)
        {
            Some(Ok(mounted)) => mounted,
            _ => {
                let (connection, options) = connect("")?;
                mount(self.source, &at, "fuse", flags, &*options)?;
                (connection, None)
            }
        };
        Ok((connection, Attachment { unserved_at: Some(at), _namespace: namespace }))
    }

    /// The mount options to pass to `fusermount3`. Of the access time options only `noatime` is passed, because not
    /// every `fusermount3` knows the others. The daemon applies them itself anyway.
    fn options_for_fusermount(&self) -> Vec<MountOption> {
        let has = |flag| self.flags.contains(flag);
        let choose = |flag, set, unset| if has(flag) { set } else { unset };
        let mut options = vec![
            MountOption::FSName(self.source.into()),
            MountOption::CUSTOM("subtype=vafs".into()),
            MountOption::CUSTOM(format!("max_read={MAX_TRANSFER_BYTES}")),
            MountOption::DefaultPermissions,
            choose(MountFlags::SUID, MountOption::Suid, MountOption::NoSuid),
            choose(MountFlags::DEV, MountOption::Dev, MountOption::NoDev),
            choose(MountFlags::NO_EXEC, MountOption::NoExec, MountOption::Exec),
            choose(MountFlags::SYNC, MountOption::Sync, MountOption::Async),
            if self.is_read_only { MountOption::RO } else { MountOption::RW },
        ];
        options.extend(has(MountFlags::DIRSYNC).then_some(MountOption::DirSync));
        options.extend(has(MountFlags::NO_ATIME).then_some(MountOption::NoAtime));
        let no_symfollow = has(MountFlags::NO_SYMFOLLOW).then(|| "nosymfollow".to_owned());
        options.extend(self.labels.iter().cloned().chain(no_symfollow).map(MountOption::CUSTOM));
        options
    }
}
