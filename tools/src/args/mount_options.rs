//! The options of `-o` and of an fstab line.

use super::{MountArgs, typed};
use crate::host::devices::array_id;
use crate::outcome::{Failure, Result};
use std::path::{Path, PathBuf};
use std::time::Duration;
use vafs::{MountFlags, Options};

/// Options that are accepted and ignored: they are meant for `mount` or systemd, always hold for vafs, or have no
/// effect on FUSE.
const IGNORED: &str = " defaults auto noauto nofail _netdev user nouser users nousers owner noowner \
                       group nogroup comment helper uhelper silent loud iversion noiversion mand \
                       nomand norelatime default_permissions";
/// Options that the kernel lists for a mount and that `mount -o remount` passes back to vafs. They are ignored too.
const LISTED: [&str; 5] = ["user_id", "group_id", "max_read", "blksize", "seclabel"];
/// The options that set an SELinux context.
const LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];
/// Each flag with the option that sets it and the one that clears it.
const SWITCHES: [(MountFlags, &str, &str); 12] = [
    (MountFlags::SUID, "suid", "nosuid"),
    (MountFlags::DEV, "dev", "nodev"),
    (MountFlags::NO_EXEC, "noexec", "exec"),
    (MountFlags::SYNC, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NO_ATIME, "noatime", "atime"),
    (MountFlags::STRICT_ATIME, "strictatime", "nostrictatime"),
    (MountFlags::NO_DIR_ATIME, "nodiratime", "diratime"),
    (MountFlags::LAZYTIME, "lazytime", "nolazytime"),
    (MountFlags::NO_SYMFOLLOW, "nosymfollow", "symfollow"),
    (MountFlags::SYNCFS, "syncfs", "nosyncfs"),
    (MountFlags::ALLOW_OTHER, "allow_other", "allow_other"),
];
/// The first Linux version that passes `syncfs` on to a `fuseblk` mount.
const SYNCFS_KERNEL: [u32; 2] = [6, 18];

#[derive(Clone)]
pub struct Settings {
    pub options: Options,
    pub flags: MountFlags,
    /// The SELinux context options, such as `context=...`, to pass to the kernel.
    pub labels: Vec<String>,
    pub on_event: Option<PathBuf>,
    /// How long to wait for disks that are not there yet.
    pub wait: Duration,
    pub is_remount: bool,
    /// Whether to wait for as long as another host owns the array, and then take over.
    pub is_standby: bool,
    /// The given options that a remount cannot change, such as `cache=64M`.
    pub fixed: Vec<String>,
}

/// Splits an option list at its commas, except those inside double quotes, as in an SELinux context.
pub fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    };
    list.split(is_separator).map(str::trim)
}

/// Whether to mount as `fuseblk` by default, so that `syncfs` reaches the daemon. That takes root and a recent kernel.
/// `umount` must also still find a helper that waits for the daemon, and an older installation has one only for the
/// type `fuse.vafs`.
fn wants_syncfs() -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let version =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    let has_helper = |kind| Path::new(&format!("/sbin/umount.{kind}.vafs")).exists();
    rustix::process::geteuid().is_root()
        && version.ge(SYNCFS_KERNEL)
        && (has_helper("fuseblk") || !has_helper("fuse"))
}

impl Settings {
    pub fn of(args: &MountArgs) -> Result<Self> {
        let mut options = Options::default();
        (options.cache_bytes, options.force) =
            (args.cache.unwrap_or(options.cache_bytes), args.force);
        options.finds_devices = array_id(&args.disks).is_some();
        let mut settings = Self {
            options,
            flags: if wants_syncfs() { MountFlags::SYNCFS } else { MountFlags::empty() },
            labels: Vec::new(),
            on_event: args.on_event.clone(),
            wait: Duration::ZERO,
            is_remount: false,
            is_standby: false,
            fixed: Vec::new(),
        };
        for option in args.options.iter().flat_map(|list| split(list)) {
            settings
                .set(option)
                .map_err(|why| Failure::usage(format_args!("mount option {option:?}: {why}")))?;
        }
        Ok(settings)
    }

    fn set(&mut self, option: &str) -> std::result::Result<(), String> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match name {
            "cache" => self.options.cache_bytes = typed::cache_size(value)?,
            "deadline" => {
                self.options.deadline = typed::seconds(value)?.max(Duration::from_millis(100))
            }
            "lease" => {
                self.options.lease_term = typed::seconds(value)?;
                if !(2.0..=600.0).contains(&self.options.lease_term.as_secs_f64()) {
                    return Err("a lease lasts from 2 to 600 seconds".into());
                }
            }
            "on_event" | "on-event" => self.on_event = Some(value.into()),
            "wait" => return typed::seconds(value).map(|wait| self.wait = wait),
            _ if LABELS.contains(&name) => {
                if value.matches('"').count() % 2 == 1 {
                    return Err("its quotation mark is not closed".into());
                }
                // Like `mount`, ignore the option if SELinux is off.
                self.labels
                    .extend(Path::new("/sys/fs/selinux/enforce").exists().then(|| option.into()));
                return Ok(());
            }
            _ if IGNORED.split(' ').chain(LISTED).any(|ignored| ignored == name) => return Ok(()),
            _ if name.starts_with("x-") || name.starts_with("X-") => return Ok(()),
            _ => {
                self.switch(name)?;
                return if name == option { Ok(()) } else { Err("it takes no value".into()) };
            }
        }
        self.fixed.push(option.into());
        Ok(())
    }

    fn switch(&mut self, name: &str) -> std::result::Result<(), String> {
        // If several access-time options are given, the last one wins.
        if matches!(name, "noatime" | "relatime" | "strictatime") {
            self.flags -= MountFlags::NO_ATIME | MountFlags::STRICT_ATIME;
        }
        match name {
            "ro" | "rw" => self.options.read_only = name == "ro",
            "remount" => self.is_remount = true,
            "force" => self.options.force = true,
            "standby" => self.is_standby = true,
            "discard" | "nodiscard" => self.options.discard = name == "discard",
            "relatime" => {}
            _ => match SWITCHES.iter().find(|(_, on, off)| name == *on || name == *off) {
                Some(&(flag, on, _)) => self.flags.set(flag, name == on),
                None => {
                    return Err(
                        "vafs does not know it; `vafs mount --help` lists the options".into()
                    );
                }
            },
        }
        Ok(())
    }
}
