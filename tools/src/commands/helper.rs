//! The helpers that `mount` and `umount` call: `mount.vafs`, and those for the two types that
//! the kernel lists an array as, `fuse.vafs` and `fuseblk.vafs`.

use super::mount_command;
use crate::args::MountArgs;
use crate::args::mount_options::{self, Settings};
use crate::client::remount::{self, Unnamed};
use crate::client::unmount;
use crate::daemon;
use crate::host::mount_table;
use crate::outcome::{Exit, Failure, Result};
use clap::Parser;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

/// The option `array=ID` replaces the source argument, for callers that accept only a device as the source.
const ARRAY: &str = "array=";

/// Mount a vafs array; called by mount(8) for the type vafs. It never creates an array
#[derive(Parser)]
#[command(name = "mount.vafs", version)]
pub struct MountHelper {
    /// The members, separated by colons, or the array's id
    #[arg(value_name = "DISK:DISK...")]
    disks: OsString,
    /// The mount point
    dir: PathBuf,
    /// The options of `vafs mount -o`, and the usual fstab options. wait=SECONDS is how long to wait for disks that
    /// have not appeared yet (default 30). array=ID names the array by its id, in place of the list of disks
    #[arg(short = 'o')]
    options: Vec<String>,
    /// Check the options, but do not mount
    #[arg(short = 'f')]
    fake: bool,
    /// Stay in the foreground, as under a service manager
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

#[derive(Parser)]
#[command(name = "umount.fuse.vafs")]
struct UnmountHelper {
    dir: PathBuf,
    #[arg(short = 'l')]
    lazy: bool,
    #[arg(short = 'f', short_alias = 'r', action = clap::ArgAction::Count)]
    _insistent: u8,
    #[command(flatten)]
    _ignored: Ignored,
}

/// Flags that util-linux may pass to a helper, and that vafs ignores.
#[derive(clap::Args)]
struct Ignored {
    #[arg(short = 'v', short_aliases = ['n', 's'], action = clap::ArgAction::Count, hide = true)]
    _switches: u8,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

pub fn mount(program: &str) -> Result<Exit> {
    let helper = MountHelper::parse();
    let given = || helper.options.iter().flat_map(|list| mount_options::split(list));
    let array = given().find_map(|option| option.strip_prefix(ARRAY));
    let source = array.map_or(&*helper.disks, OsStr::new);
    let disks: Vec<_> =
        std::env::split_paths(source).filter(|disk| !disk.as_os_str().is_empty()).collect();
    let is_remount = given().any(|it| it == "remount");
    let mut options = vec!["wait=30".to_owned()];
    options.extend((program == "mount.fuse.vafs").then(|| "nosyncfs".into()));
    options.extend(mount_command::implied_options(
        (!is_remount).then_some(&helper.disks),
        &helper.dir,
    ));
    options.extend(given().filter(|option| !option.starts_with(ARRAY)).map(String::from));
    let (at, foreground) = (helper.dir, helper.foreground);
    let args = MountArgs { disks, at, foreground, options, ..MountArgs::default() };
    Settings::of(&args)?;
    if helper.fake {
        Ok(Exit::Done)
    } else if is_remount {
        remount::remount(&args, Unnamed::Reset)
    } else if !foreground
        && !mount_command::is_for_one_mount()
        && daemon::serves_these_disks(&args) == Some(true)
    {
        // The array is already mounted there. `mount -a` cannot tell, because the kernel lists the array's name as the
        // source, while fstab lists its disks.
        Ok(Exit::Done)
    } else {
        daemon::mount(&args, false)
    }
}

pub fn unmount() -> Result<Exit> {
    let helper = UnmountHelper::parse();
    let at = mount_table::resolve(&helper.dir)?;
    let Some(mounted) = mount_table::mounted_at(&at)? else {
        return Err(Failure::new(format_args!("no array is mounted at {at:?}")));
    };
    if helper.lazy {
        unmount::detach(&mounted)?;
    } else {
        unmount::unmount(&mounted)?;
    }
    Ok(Exit::Done)
}
