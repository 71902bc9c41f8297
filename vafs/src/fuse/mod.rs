//! Serves an [`Fs`] to the kernel. This layer only translates.
//!
//! It may touch `Fs` and the kernel, and no layer below. Its only state is what the kernel has been
//! told or caches. It guarantees that the kernel's cache never outlasts a write that was acknowledged,
//! and that no request waits behind one of another class.

mod adapter;
mod buffer;
mod caller;
mod convert;
mod lseek;
mod page_cache;
mod privileges;
mod requests;
mod workers;
mod write;

pub use page_cache::PageCache;

use crate::error::{Error, Result, refuse};
use crate::fs::Fs;
use adapter::Adapter;
use buffer::MAX_TRANSFER_BYTES;
use fuser::{Config, MountOption, Session, SessionACL};
use requests::Requests;
use rustix::process::geteuid;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

bitflags::bitflags! {
    /// How to mount. Without any, the mount is `nosuid,nodev`, and is open to all users only if
    /// root makes it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MountFlags: u32 {
        /// Honour setuid and setgid bits.
        const SUID = 1;
        /// Honour device nodes.
        const DEV = 1 << 1;
        /// Refuse to run programs.
        const NO_EXEC = 1 << 2;
        /// Make every write durable before it returns.
        const SYNC = 1 << 3;
        /// Let other users in. Needs `user_allow_other` in `/etc/fuse.conf`.
        const ALLOW_OTHER = 1 << 4;
    }
}

/// A mounted array that is not being served yet.
pub struct Mount {
    session: Session<Requests>,
    page_cache: Arc<PageCache>,
    at: PathBuf,
}

impl Mount {
    /// Fails, saying what to install or change, unless this user can mount with FUSE.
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

    /// Mounts at an existing directory. `source` is what `mount` and `df` show.
    pub fn new(fs: Arc<Fs>, at: &Path, source: &str, flags: MountFlags) -> Result<Self> {
        Self::check_fuse()?;
        let choose = |flag, set, unset| if flags.contains(flag) { set } else { unset };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(source.into()),
            MountOption::CUSTOM("subtype=vafs".into()),
            MountOption::CUSTOM(format!("max_read={MAX_TRANSFER_BYTES}")),
            MountOption::DefaultPermissions,
            choose(MountFlags::SUID, MountOption::Suid, MountOption::NoSuid),
            choose(MountFlags::DEV, MountOption::Dev, MountOption::NoDev),
            choose(MountFlags::NO_EXEC, MountOption::NoExec, MountOption::Exec),
            choose(MountFlags::SYNC, MountOption::Sync, MountOption::Async),
            if fs.is_read_only() { MountOption::RO } else { MountOption::RW },
        ];
        let is_shared = geteuid().is_root() || flags.contains(MountFlags::ALLOW_OTHER);
        config.acl = if is_shared { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(workers::LISTENERS);
        let page_cache = Arc::new(PageCache::default());
        let adapter = Adapter::new(fs, page_cache.clone(), flags.contains(MountFlags::SYNC));
        let requests = Requests(Arc::new(adapter.map_err(Error::no_thread)?));
        let session = Session::new(requests, at, &config).map_err(Error::at(at))?;
        page_cache.connect(session.notifier());
        Ok(Self { session, page_cache, at: at.to_owned() })
    }

    /// The kernel's cache of this mount.
    pub fn page_cache(&self) -> Arc<PageCache> {
        self.page_cache.clone()
    }

    /// Serves requests until it is unmounted. The array is still open then.
    pub fn serve(self) -> Result<()> {
        self.session.run().map_err(Error::at(&self.at))
    }
}
