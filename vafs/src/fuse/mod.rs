//! Serves an [`Fs`] to the kernel through FUSE. This layer only translates requests and replies.
//!
//! It calls `Fs` and the kernel, and no lower layer. Its only state is a record of what the kernel has been told and
//! what the kernel caches. It guarantees two things:
//!
//! - Once a write is acknowledged, the kernel's cache no longer shows the bytes that it replaced. The one exception
//!   is a mapped file with more asynchronous direct writes in flight than `MAX_HELD_WRITES` in `write.rs`.
//! - A request never waits behind requests of another class. For example, a read does not queue behind `fsync`s. See
//!   `workers.rs`.

mod adapter;
mod attach;
mod buffer;
mod caller;
mod chattr;
mod convert;
mod copy_up;
mod dirsync;
mod loop_device;
mod lseek;
mod mount_flags;
mod page_cache;
mod privileges;
mod remount;
mod requests;
mod workers;
mod write;

pub use mount_flags::MountFlags;
pub use page_cache::PageCache;
pub use remount::Remounter;

use crate::error::{Error, Result, refuse};
use crate::fs::{AtimeRule, Fs};
use adapter::Adapter;
use attach::{Attachment, Wish};
use fuser::Session;
use remount::Gate;
use requests::Requests;
use rustix::process::geteuid;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A mounted array that is not being served yet.
pub struct Mount {
    session: Session<Requests>,
    attachment: Attachment,
    gate: Gate,
    at: PathBuf,
}

impl Mount {
    /// Checks that this user can mount with FUSE. The error says what to install or change.
    pub fn check_fuse() -> Result<()> {
        const INSTALL: &str = "install fuse3 (`apt install fuse3`, `dnf install fuse3`)";
        match std::fs::File::options().read(true).write(true).open("/dev/fuse") {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                refuse!(
                    "this user may not open /dev/fuse; run vafs as root, or {INSTALL} and `chmod 666 /dev/fuse`"
                )
            }
            Err(error) => refuse!(
                "FUSE is missing (/dev/fuse: {error}); {INSTALL} and run `modprobe fuse`. A \
                 container needs `--device /dev/fuse --cap-add SYS_ADMIN`"
            ),
            Ok(_) => {}
        }
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut dirs = std::env::split_paths(&path).chain(["/bin".into(), "/usr/bin".into()]);
        if !geteuid().is_root()
            && !dirs.any(|dir| dir.join("fusermount3").exists() || dir.join("fusermount").exists())
        {
            refuse!("fusermount3 is missing; {INSTALL}, or run vafs as root");
        }
        Ok(())
    }

    /// Mounts the array on the existing directory `at`. `source` is the device name that `mount` and `df` show.
    pub fn new(fs: Arc<Fs>, at: &Path, source: &str, flags: MountFlags) -> Result<Self> {
        Self::labelled(fs, at, source, flags, &[])
    }

    /// Like `new`, but also passes SELinux mount options, such as `context=…`.
    pub fn labelled(
        fs: Arc<Fs>,
        at: &Path,
        source: &str,
        mut flags: MountFlags,
        labels: &[String],
    ) -> Result<Self> {
        Self::check_fuse()?;
        if fs.atime_rules().others == AtimeRule::Never {
            flags |= MountFlags::NO_ATIME;
        }
        fs.snapshots().finish_patch();
        let wish = Wish { at, source, flags, is_read_only: fs.is_read_only(), labels };
        let adapter = Adapter::new(fs, flags).map_err(Error::no_thread)?;
        let gate = Gate::new(Arc::new(adapter).into());
        let (session, attachment) = wish.attach(Requests(gate.clone())).map_err(Error::at(at))?;
        gate.read().page_cache.connect(session.notifier());
        Ok(Self { session, attachment, gate, at: at.to_owned() })
    }

    /// The kernel's cache of this mount.
    pub fn page_cache(&self) -> Arc<PageCache> {
        self.gate.read().page_cache.clone()
    }

    /// Returns a handle that can remount this mount while it is being served.
    pub fn remounter(&self) -> Remounter {
        Remounter(self.gate.clone())
    }

    /// Serves requests until the filesystem is unmounted. Does not close the array.
    pub fn serve(mut self) -> Result<()> {
        self.attachment.keep();
        self.session.run().map_err(Error::at(&self.at))
    }
}
