//! Formats, wipes and inspects members on bare devices, and finds them by their labels whatever their device names.

use super::outsiders::{ask, look_at_all};
use super::probe::{Probe, is_unfinished, probe_all};
use crate::error::{Error, Result, refuse};
use crate::format::record::Stamp;
use crate::format::superblock::{Standing, Superblock};
use crate::options::Options;
use crate::status::DeviceMap;
use crate::types::{Size, Slot};
use member_fs::{
    Access, Condition, Device, ListedDevice, MIN_DEVICE_BYTES, Occupant, Owner, Store,
};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const MAP_PARTS: u64 = 256;

/// A cache of the label and serial number of each device of the host, so that another search wakes no sleeping disk.
#[derive(Clone, Default)]
pub struct Sightings(BTreeMap<PathBuf, (u64, Sighting)>);

#[derive(Clone, Default)]
pub(super) struct Sighting {
    pub(super) owner: Option<Owner>,
    pub(super) serial: Option<String>,
    fingerprint: Option<u64>,
}

impl Sightings {
    pub(super) fn refresh(&mut self, options: &Options) -> Result<()> {
        let mut listed = options.disks.devices();
        self.0.retain(|path, (stamp, _)| {
            listed.contains(&ListedDevice { path: path.clone(), stamp: *stamp })
        });
        listed.retain(|it| !self.0.contains_key(&it.path));
        let paths: Vec<_> = listed.iter().map(|it| it.path.clone()).collect();
        let look = |path: &Path, options: &Options| {
            let store = options.disks.open(path).ok()?;
            let device = store.device()?;
            Some(Sighting {
                owner: device.owner().ok()?,
                serial: device.serial(),
                fingerprint: device.fingerprint().ok()?,
            })
        };
        let seen = listed.into_iter().zip(look_at_all(&paths, options, look)?);
        self.0.extend(seen.filter_map(|(it, sighting)| Some((it.path, (it.stamp, sighting??)))));
        Ok(())
    }

    pub(super) fn paths(&self, is_wanted: impl Fn(&Sighting) -> bool) -> Vec<PathBuf> {
        let mut wanted: Vec<_> = self.0.iter().filter(|(_, it)| is_wanted(&it.1)).collect();
        // Two device nodes with the same fingerprint and serial are one disk, so keep only one. A copy of a disk has
        // another serial, and is kept so that the duplicate is reported.
        let mut seen = BTreeSet::new();
        wanted.retain(|(_, (_, it))| {
            it.fingerprint.zip(it.serial.as_ref()).is_none_or(|key| seen.insert(key))
        });
        wanted.into_iter().map(|it| it.0.clone()).collect()
    }
}

/// Finds an array's members by its id: the host's devices that have the array's label, and the directories that their
/// superblock lists as members. Also returns whether every device is present, apart from those failed by hand.
pub fn find_members(array: u128, options: &Options) -> Result<(Vec<PathBuf>, bool)> {
    let mut sightings = Sightings::default();
    sightings.refresh(options)?;
    let mut paths = sightings.paths(|it| it.owner.is_some_and(|owner| owner.array == array));
    let probes = match probe_all(&paths, options, Access::Read) {
        Err(Error::InUse(_)) => return Ok((paths, true)),
        probes => probes?,
    };
    let candidates: Vec<_> = probes
        .iter()
        .filter_map(|it| if let Probe::Member(it) = it { Some(it) } else { None })
        .collect();
    let Some(superblock) = candidates.iter().map(|it| &it.superblock).max_by_key(|it| it.epoch)
    else {
        return Ok((paths, false));
    };
    let mut is_complete = true;
    for (slot, member) in &superblock.members {
        match candidates.iter().any(|it| it.identity() == Some(member.identity)) {
            true => {}
            false if superblock.serials.contains_key(slot) => {
                is_complete &= member.standing == Standing::Failed
            }
            false => paths.push(member.path.clone()),
        }
    }
    Ok((paths, is_complete))
}

fn check_suitable(path: &Path, store: &Arc<dyn Store>) -> Result<()> {
    match store.device().and_then(Device::objection) {
        Some(why) => refuse!("{path:?} {why}; nothing was changed"),
        None => Ok(()),
    }
}

/// For each path, the fingerprint of the store in the device's label, if there is one. Two device nodes of one disk
/// have the same fingerprint.
pub fn fingerprints(paths: &[PathBuf], options: &Options) -> Result<Vec<Option<u64>>> {
    let look = |path: &Path, options: &Options| {
        options.disks.open(path).ok()?.device()?.fingerprint().ok()?
    };
    Ok(look_at_all(paths, options, look)?.into_iter().map(Option::flatten).collect())
}

/// Whether a store is a device of less than `MIN_DEVICE_BYTES`.
pub fn is_too_small(store: &Arc<dyn Store>, options: &Options) -> Result<bool> {
    Ok(store.device().is_some() && ask(store, options, |store| store.space())?.total_bytes == 0)
}

fn check_size(path: &Path, store: &Arc<dyn Store>, options: &Options) -> Result<()> {
    check_suitable(path, store)?;
    if is_too_small(store, options)? {
        refuse!("{path:?} is too small; a member needs at least {}", Size(MIN_DEVICE_BYTES));
    }
    Ok(())
}

fn occupant(store: &Arc<dyn Store>, options: &Options) -> Result<Option<Occupant>> {
    ask(store, options, |store| store.device().map_or(Ok(None), Device::occupant))
}

fn in_use(path: &Path) -> Error {
    Error::Refused(format!(
        "{path:?} is mounted or in use, itself or a partition of it; nothing was changed"
    ))
}

/// Checks that a device without a vafs label may be formatted: it must be suitable, unused, blank and large enough.
pub fn check_vacant(path: &Path, store: &Arc<dyn Store>, options: &Options) -> Result<()> {
    check_suitable(path, store)?;
    match occupant(store, options)? {
        None => check_size(path, store, options),
        Some(Occupant::User) => Err(in_use(path)),
        Some(Occupant::Signature(what)) => refuse!(
            "{path:?} holds {what}; nothing was changed. --wipe erases that, with all that is on it"
        ),
    }
}

/// Opens a directory or a device that is to become a member. A directory must be empty. A device may hold anything, and
/// stays locked from here on. It is refused if it is in use, or if `is_needed` is true of the owner in its label.
pub fn claim_to_wipe(
    path: &Path,
    options: &Options,
    is_needed: impl Fn(Owner) -> bool,
) -> Result<Arc<dyn Store>> {
    let opened =
        look_at_all(&[path.to_owned()], options, |path, options| options.disks.open(path))?
            .pop()
            .flatten();
    let store =
        opened.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())).map_err(Error::at(path))?;
    if store.device().is_none() {
        return super::probe::claim(path, options);
    }
    check_suitable(path, &store)?;
    let examine = |device: &dyn Device| device.examine(Access::Write).and_then(|_| device.owner());
    let owner = match ask(&store, options, move |store| store.device().map_or(Ok(None), examine)) {
        Err(Error::Path { source, .. }) if source.kind() == io::ErrorKind::WouldBlock => {
            return Err(in_use(path));
        }
        owner => owner?,
    };
    if let Some(owner) = owner.filter(|&owner| is_needed(owner)) {
        refuse!(
            "{path:?} is {} of this array, and was not wiped; `vafs rebuild` brings it back",
            Slot(owner.slot)
        );
    }
    if occupant(&store, options)? == Some(Occupant::User) {
        return Err(in_use(path));
    }
    check_size(path, &store, options).map(|()| store)
}

pub fn wipe_all(stores: &[Arc<dyn Store>], options: &Options) -> Result<()> {
    stores.iter().try_for_each(|store| {
        ask(store, options, |store| store.device().map_or(Ok(()), Device::wipe))
    })
}

/// Erases whatever the devices among `paths` hold, so that they can become a new array. If any path is
/// refused, nothing is erased.
pub fn wipe(paths: &[PathBuf], options: &Options) -> Result<()> {
    super::probe::check_apart(paths, options)?;
    super::lease::check_not_live(paths, options)?;
    let stores = paths.iter().map(|path| claim_to_wipe(path, options, |_| false));
    wipe_all(&stores.collect::<Result<Vec<_>>>()?, options)
}

pub fn is_owned_by(device: &dyn Device, stamp: Stamp) -> bool {
    device
        .owner()
        .is_ok_and(|owner| owner == Some(Owner { array: stamp.array, slot: stamp.slot.0 }))
}

/// Draws the random keys for formatting a new member's store. A device must never be formatted twice
/// with the same keys.
pub fn draw_keys(superblock: &Superblock, slot: Slot, options: &Options) -> [u64; 2] {
    let Some(seed) = options.seed else {
        return [0, 1].map(|index| RandomState::new().hash_one(index));
    };
    let drawn = rustc_hash::FxBuildHasher.hash_one((
        seed,
        superblock.log_nonce,
        superblock.epoch,
        slot,
        threads::system_time(),
    ));
    [drawn, rustc_hash::FxBuildHasher.hash_one(drawn)]
}

/// Formats a device with an empty store, unless it already has a usable store of this member. Does
/// nothing for a directory.
pub fn prepare(
    store: &dyn Store,
    stamp: Stamp,
    (keys, is_upgraded): ([u64; 2], bool),
    has_home: impl FnOnce() -> bool,
) -> io::Result<()> {
    let Some(device) = store.device() else { return Ok(()) };
    let condition = device.examine(Access::Write)?;
    let is_own = condition != Condition::Unlabelled && is_owned_by(device, stamp);
    match condition {
        Condition::Ready if is_own && has_home() => return Ok(()),
        Condition::Unlabelled => {}
        _ if is_own => {}
        Condition::Ready if is_unfinished(store)? => {}
        // Another program has put a store on the device since it was claimed.
        _ => return Err(Errno::WOULDBLOCK.into()),
    }
    let owner = Owner { array: stamp.array, slot: stamp.slot.0 };
    if is_upgraded { device.format(owner, keys) } else { device.format_as_before(owner, keys) }
}

/// Records a device's serial number in the superblock, or an empty string if it has none. For a
/// directory, removes the slot's entry.
pub fn note_serial(superblock: &mut Superblock, slot: Slot, store: &dyn Store) {
    match store.device() {
        Some(device) => superblock.serials.insert(slot, device.serial().unwrap_or_default()),
        None => superblock.serials.remove(&slot),
    };
}

/// Builds the map of how full each part of a device is. `io` is called to get the store before each call on it.
pub fn draw<'a>(io: impl Fn() -> io::Result<&'a dyn Store>) -> io::Result<DeviceMap> {
    let device = || io()?.device().ok_or(io::Error::from(Errno::NOTBLK));
    let (owner, space) = (device()?.owner()?.ok_or(Errno::NODEV)?, io()?.space()?);
    // Round towards the middle, so that a part shows as 0% or 100% only if it is completely empty or full.
    let percent = |share: f64| if share < 0.5 { (share * 100.0).ceil() } else { (share * 100.0).floor() } as u8;
    Ok(DeviceMap {
        array: format!("{:032x}", owner.array),
        member: owner.slot.saturating_add(1),
        total_bytes: space.total_bytes,
        free_bytes: space.free_bytes,
        used_percent: (0..MAP_PARTS)
            .map(|part| device()?.fill(part, MAP_PARTS).map(percent))
            .collect::<io::Result<_>>()?,
    })
}

/// Builds the usage map of a device whose array is not open. Writes nothing.
pub fn inspect_device(path: &Path, options: &Options) -> Result<DeviceMap> {
    match probe_all(&[path.to_owned()], options, Access::Read)?.pop() {
        Some(Probe::Member(it)) => ask(&it.store, options, |store| draw(|| Ok(&*store))),
        Some(Probe::Absent(error)) => Err(Error::at(path)(error)),
        Some(Probe::Broken(_)) => {
            refuse!("{path:?} is too damaged to be read; `vafs rebuild` fills it anew")
        }
        _ => refuse!("{path:?} is not a member of a vafs array"),
    }
}
