//! `mount -o remount`: changes the kernel's mount and the daemon, in an order that lets no write
//! reach an array that is read-only.

use super::{Client, unexpected};
use crate::args::MountArgs;
use crate::args::mount_options::Settings;
use crate::bounded;
use crate::control::protocol::{Reply, Request};
use crate::control::runtime_dir;
use crate::host::mount_info::MountInfo;
use crate::host::mount_table::{self, Mounted};
use crate::host::paths;
use crate::outcome::{Exit, Failure, Result, warn};
use std::fs::File;
use std::io::ErrorKind;
use std::time::Duration;

/// The timeout of a remount. It is long because the kernel first asks the daemon to sync.
const MAX_REMOUNTING: Duration = Duration::from_secs(120);
/// The options that are on if the kernel lists them for a mount, and otherwise off.
const SHOWN: [&str; 7] =
    ["noexec", "sync", "dirsync", "nodiratime", "lazytime", "nosymfollow", "ro"];

/// What becomes of the options that a remount does not name.
#[derive(PartialEq, Eq)]
pub enum Unnamed {
    Kept,
    /// They go back to their defaults, because mount(8) passes every option that should stay. The exceptions are
    /// `suid`, `dev` and the access-time option, which are kept.
    Reset,
}

pub fn remount(args: &MountArgs, unnamed: Unnamed) -> Result<Exit> {
    let at = mount_table::resolve(&args.at)?;
    if !rustix::process::geteuid().is_root() {
        return Err(Failure::new("only root can remount; unmount the array and mount it again"));
    }
    let _turn = await_turn()?;
    let info = MountInfo::read()?;
    let entry = info.holding(&at).filter(|entry| entry.at == at);
    let Some((entry, mounted)) = entry.and_then(|entry| Some((entry, Mounted::of(entry)?))) else {
        return Err(Failure::new(format_args!("no array is mounted at {at:?}")));
    };
    let with = |options: Vec<String>| Settings::of(&MountArgs { options, ..args.clone() });
    let before = with(present(&entry.options, Unnamed::Kept))?;
    let wanted = with([present(&entry.options, unnamed), args.options.clone()].concat())?;
    let client = Client::Mounted(mounted.clone());
    client.overview()?;
    if wanted.options.read_only {
        tell_kernel(&mounted, &wanted)?;
        tell_daemon(&client, &wanted).inspect_err(|_| {
            let takes_changes = client.overview().is_ok_and(|it| it.status.read_only.is_none());
            if !takes_changes || tell_kernel(&mounted, &before).is_err() {
                warn("the mount is read-only despite the error");
            }
        })?;
    } else {
        tell_daemon(&client, &wanted)?;
        tell_kernel(&mounted, &wanted)?;
    }
    Ok(Exit::Done)
}

/// Takes a lock that allows one remount at a time. Otherwise the kernel could end up with the options of one remount
/// and the daemon with those of another.
fn await_turn() -> Result<File> {
    let dir = runtime_dir::make()?;
    let own = dir.clone();
    let lock = move || File::open(own).and_then(|file| file.lock().map(|()| file));
    bounded::within(MAX_REMOUNTING, lock)
        .ok_or_else(|| Failure::new("another remount has not ended; try again later"))?
        .map_err(Failure::at(&dir))
}

/// Converts the options that the kernel lists for a mount into the `-o` options that keep those settings.
fn present(listed: &[String], unnamed: Unnamed) -> Vec<String> {
    let has = |option: &str| listed.iter().any(|it| it == option);
    let rule = ["noatime", "relatime"].into_iter().find(|rule| has(rule)).unwrap_or("strictatime");
    let allowed = ["suid", "dev"].into_iter().filter(|it| !has(&format!("no{it}")));
    let shown = SHOWN.into_iter().filter(|it| unnamed == Unnamed::Kept && has(it));
    allowed.chain([rule]).chain(shown).map(Into::into).collect()
}

fn tell_kernel(mounted: &Mounted, settings: &Settings) -> Result<()> {
    let (at, device) = (&mounted.at, mounted.device_numbers());
    match paths::remount(at, device, settings.flags, settings.options.read_only, MAX_REMOUNTING) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Err(Failure::new(format_args!(
            "{at:?} has files that are open for writing, or deleted and still open (`fuser -vm` shows who)"
        ))),
        result => result.map_err(Failure::at(at)),
    }
}

fn tell_daemon(client: &Client, settings: &Settings) -> Result<()> {
    let (read_only, force) = (settings.options.read_only, settings.options.force);
    match client.call(Request::Remount { flags: settings.flags.bits(), read_only, force })? {
        Reply::Remounted { fixed } => {
            for option in settings.fixed.iter().filter(|it| !fixed.contains(it)) {
                warn(format_args!("{option:?} takes effect only when the array is mounted anew"));
            }
            Ok(())
        }
        reply => unexpected(reply),
    }
}
