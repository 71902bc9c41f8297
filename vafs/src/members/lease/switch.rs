//! Turns sharing of an array on or off. The setting is kept in the label of each member's device.

use super::open_area;
use crate::error::{Result, refuse};
use crate::format::lease::LeaseRecord;
use crate::members::Purpose;
use crate::members::discovery::Discovery;
use crate::members::discovery::outsiders::ask;
use crate::options::Options;
use member_fs::{LeaseBlock, Store};
use std::path::PathBuf;

pub fn check_is_device(store: &dyn Store) -> Result<()> {
    if store.device().is_none() {
        refuse!(
            "{:?} is a directory, and a shared array takes only bare devices: two hosts that mount one \
             filesystem destroy it",
            store.location().path
        );
    }
    Ok(())
}

fn check_all_are_devices(discovery: &Discovery) -> Result<()> {
    discovery.candidates.iter().try_for_each(|it| check_is_device(&*it.store))?;
    match discovery.superblock.members.iter().find(|it| !discovery.present().has(*it.0)) {
        Some((slot, member)) => refuse!(
            "{slot} ({:?}) is missing, and would not learn of the change; bring it back, or replace or remove it",
            member.path
        ),
        None => Ok(()),
    }
}

/// Marks every member as shared or not shared. An array counts as shared while any one label says so, which makes this
/// safe to interrupt and run again.
pub fn set_shared(paths: &[PathBuf], is_shared: bool, options: &Options) -> Result<()> {
    let options = &Options { read_only: false, ..options.clone() };
    // Check the members twice: first without taking the lease, and again while holding it if the array has one.
    let (discovery, _) = Discovery::with_lease(paths, options, Purpose::Examine)?;
    if !is_shared && !discovery.is_shared() {
        return Ok(());
    }
    check_all_are_devices(&discovery)?;
    drop(discovery);
    let (discovery, lease) = Discovery::with_lease(paths, options, Purpose::Rebuild)?;
    check_all_are_devices(&discovery)?;
    let candidates = &discovery.candidates;
    // If the array was not shared, write a lease without an owner. Otherwise the first mount would wait a whole term.
    for candidate in candidates.iter().filter(|_| lease.is_none()) {
        let disks = options.disks.clone();
        ask(&candidate.store, options, move |store| {
            let area = open_area(&*disks, &store.location().path)?;
            area.write(LeaseBlock::Lease, &LeaseRecord::unowned().encode())
                .and_then(|()| area.flush())
        })?;
    }
    for candidate in candidates {
        ask(&candidate.store, options, move |store| {
            store.device().map_or(Ok(()), |it| it.set_shared(is_shared))
        })?;
    }
    Ok(())
}
