//! `-o standby`: waits while another host owns a shared array, and takes the array over when that host stops.

use super::open::{Opened, await_disks, clear_mount_point, given_disks, open_now};
use super::stop;
use crate::args::MountArgs;
use crate::args::mount_options::Settings;
use crate::host::mount_table;
use crate::outcome::{Result, tell, warn};
use std::time::{Duration, Instant};
use vafs::Fs;

const STANDBY_PAUSE: Duration = Duration::from_secs(2);

/// Returns once the array is open on this host.
pub fn take_over(args: &MountArgs, settings: &Settings) -> Result<Opened> {
    clear_mount_point(&mount_table::resolve(&args.at)?)?;
    let (mut has_had_owner, mut last_trouble) = (stand_by(args, settings)?, None);
    // `stand_by` has already waited for late disks, so do not wait for them again.
    let at_once = &Settings { wait: Duration::ZERO, ..settings.clone() };
    loop {
        let failure = match open_now(args, at_once, false) {
            Err(failure) => failure,
            opened => return opened,
        };
        // The open failed. The owner was only slow, another standby took over first, or this host cannot reach the
        // disks.
        let has_owner = stand_by(args, at_once).unwrap_or(false);
        has_had_owner |= has_owner;
        stop::check()?;
        if !has_had_owner {
            return Err(failure);
        }
        if !has_owner {
            if last_trouble
                .replace(failure.message.clone())
                .is_none_or(|last| last != failure.message)
            {
                warn(format_args!("cannot take over, and goes on trying: {}", failure.message));
            }
            std::thread::sleep(STANDBY_PAUSE);
        }
    }
}

/// Waits while a shared array has a living owner. Returns whether it had one.
fn stand_by(args: &MountArgs, settings: &Settings) -> Result<bool> {
    let deadline = Instant::now() + settings.wait;
    let disks = given_disks(args, deadline)?;
    await_disks(&disks, settings.wait, deadline)?;
    let mut told = None;
    let had_owner = vafs::await_silence(&disks, &settings.options, |owner| {
        if told.replace(owner.to_owned()).is_none_or(|told| told != owner) {
            tell(format_args!("vafs: standing by while the host {owner:?} owns the array"));
            Fs::examine(&disks, &settings.options)
                .iter()
                .flat_map(|it| &it.warnings)
                .for_each(warn);
        }
        stop::check().is_ok()
    })?;
    stop::check().map(|()| had_owner)
}
