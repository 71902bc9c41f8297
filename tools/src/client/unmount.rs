//! Unmounts an array. If its daemon is alive, waits for it to write the last changes.

use super::connection::{Connection, PATIENCE};
use super::{checked, is_stale};
use crate::bounded;
use crate::control::protocol::Request;
use crate::host::mount_table::{self, Mounted};
use crate::outcome::{Failure, Result, tell, warn};
use std::time::{Duration, Instant};

/// A daemon notices that its last mount is gone well within this time.
const MAX_NOTICING: Duration = Duration::from_secs(5);
/// How long to wait for another mount namespace, such as a container's, to unmount the array too.
const MAX_HELD: Duration = Duration::from_secs(20);
/// How long a lazy unmount waits for the daemon to sync.
const MAX_LAZY_SYNC: Duration = Duration::from_secs(3);

/// Unmounts, and waits until the daemon has released the members.
pub fn unmount(mounted: &Mounted) -> Result<()> {
    if is_stale(mounted) {
        return mount_table::unmount(mounted, true);
    }
    let exit = Connection::send(mounted, &Request::AwaitExit, PATIENCE)?;
    checked(exit.receive()?)?;
    // Unmount even if this sync fails. The daemon syncs again as it exits, and that result decides the exit code.
    let synced = Connection::send(mounted, &Request::Sync, PATIENCE)?.await_reply()?;
    // Count the mounts before unmounting, because afterwards another array may reuse the device number.
    let is_bound_elsewhere = mount_table::of_device(&mounted.device)?.len() > 1;
    mount_table::unmount(mounted, false)?;
    // Check again, because mount propagation may have unmounted the other mounts too.
    if is_bound_elsewhere && !mount_table::of_device(&mounted.device)?.is_empty() {
        return checked(synced).map(drop);
    }
    await_exit(&exit, mounted)?;
    if let Err(failure) = checked(synced) {
        warn(failure.message);
    }
    Ok(())
}

fn await_exit(exit: &Connection, mounted: &Mounted) -> Result<()> {
    let held = format!(
        "{:?} is unmounted here, but a container or another mount namespace still has it",
        mounted.at
    );
    let began = Instant::now();
    let mut has_told = false;
    loop {
        if let Some(reply) = exit.poll()? {
            return checked(reply).map(drop);
        }
        if began.elapsed() < MAX_NOTICING || !exit.is_serving() {
            continue;
        }
        if began.elapsed() > MAX_HELD {
            return Err(Failure::new(format_args!(
                "{held}, so the members are still in use; the daemon ends when that lets go, or on SIGTERM"
            )));
        }
        if !has_told {
            tell(format_args!("vafs: {held}; waiting for it to be unmounted there"));
            has_told = true;
        }
    }
}

/// `umount -l`: detaches the mount, even if the daemon hangs. It first gives the daemon a short time to sync.
pub fn detach(mounted: &Mounted) -> Result<()> {
    if is_stale(mounted) {
        return mount_table::unmount(mounted, true);
    }
    let own = mounted.clone();
    let sync = move || Connection::send(&own, &Request::Sync, PATIENCE)?.await_reply();
    let synced = bounded::within(MAX_LAZY_SYNC, sync);
    mount_table::unmount(mounted, true)?;
    match synced {
        Some(Ok(reply)) => _ = checked(reply)?,
        // No daemon is left to ask.
        Some(Err(_)) => {}
        None => warn(format_args!(
            "{:?} is detached, but its daemon has not yet written the last changes",
            mounted.at
        )),
    }
    Ok(())
}
