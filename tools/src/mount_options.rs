//! The options of `-o` and of an fstab line.

use crate::args::MountArgs;
use crate::outcome::{Failure, Result};
use crate::typed;
use std::path::PathBuf;
use std::time::Duration;
use vafs::{MountFlags, Options};

/// Meant for `mount` or systemd, or true of vafs anyway.
const IGNORED: [&str; 16] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "default_permissions",
    "nodiratime",
    "diratime",
    "lazytime",
    "comment",
];

pub struct Settings {
    pub options: Options,
    pub flags: MountFlags,
    pub on_event: Option<PathBuf>,
    /// How long to wait for disks that are not there yet.
    pub wait: Duration,
}

impl Settings {
    pub fn of(args: &MountArgs) -> Result<Self> {
        let mut options = Options::default();
        (options.cache_bytes, options.force) =
            (args.cache.unwrap_or(options.cache_bytes), args.force);
        let mut settings = Self {
            options,
            flags: MountFlags::empty(),
            on_event: args.on_event.clone(),
            wait: Duration::ZERO,
        };
        for option in args.options.iter().flat_map(|list| list.split(',')).map(str::trim) {
            settings
                .set(option)
                .map_err(|why| Failure::usage(format_args!("mount option {option:?}: {why}")))?;
        }
        Ok(settings)
    }

    fn set(&mut self, option: &str) -> std::result::Result<(), String> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match name {
            "ro" | "rw" => self.options.read_only = name == "ro",
            "noatime" | "atime" | "relatime" => self.options.atime = name != "noatime",
            "suid" | "nosuid" => self.flags.set(MountFlags::SUID, name == "suid"),
            "dev" | "nodev" => self.flags.set(MountFlags::DEV, name == "dev"),
            "exec" | "noexec" => self.flags.set(MountFlags::NO_EXEC, name == "noexec"),
            "sync" | "async" => self.flags.set(MountFlags::SYNC, name == "sync"),
            "allow_other" => self.flags.insert(MountFlags::ALLOW_OTHER),
            "remount" => return Err("unmount the array and mount it again instead".into()),
            "force" => self.options.force = true,
            "cache" => self.options.cache_bytes = typed::cache_size(value)?,
            "deadline" => {
                self.options.deadline = typed::seconds(value)?.max(Duration::from_millis(100))
            }
            "wait" => self.wait = typed::seconds(value)?,
            "on_event" | "on-event" => self.on_event = Some(value.into()),
            _ if IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {
                return Ok(());
            }
            _ => return Err("vafs does not know it; `vafs mount --help` lists the options".into()),
        }
        let takes_value = matches!(name, "cache" | "deadline" | "wait" | "on_event" | "on-event");
        if takes_value || name == option { Ok(()) } else { Err("it takes no value".into()) }
    }
}
