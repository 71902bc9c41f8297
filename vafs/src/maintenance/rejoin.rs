//! The first part of `vafs rebuild`: takes absent members back, or initialises them again on empty directories or
//! devices. The rebuild job then fills them. The checks for new disks, which `add` and `replace` share, are here too.

use super::Membership;
use crate::block::BLOCK;
use crate::error::{Error, Result, is_unreadable, refuse};
use crate::format::record::Stamp;
use crate::format::superblock::Member;
use crate::members::discovery::devices::{check_vacant, claim_to_wipe, is_too_small};
use crate::members::discovery::outsiders::{ask, once_released};
use crate::members::discovery::probe::{
    Candidate, Probe, check_apart, claim, is_marked, probe_all, real_paths,
};
use crate::members::initialise::initialise;
use crate::members::lease::{check_is_device, check_not_live};
use crate::plain_tree::NameCheck;
use crate::types::{ObjectId, Size, Slot, Slots};
use member_fs::{Access, MIN_DEVICE_BYTES, Owner, Space, Store};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A directory or device that holds no usable member but could be initialised as one, and whether it is empty.
type Blank = (Arc<dyn Store>, bool);

impl Membership {
    /// Takes back every member that is not in use. Returns whether a member came back or needs a rebuild. If one member
    /// is refused, the others are still taken back before the error is returned.
    pub fn rejoin(&self, force: bool) -> Result<bool> {
        self.check_not_read_only()?;
        let members = self.array.members();
        members.io().write_each(members.attached(), |disk| disk.check())?;
        let sound = members.sound();
        let mut refusals = Vec::new();
        let blanks = self.take_back_present(&mut refusals)?;
        for slot in self.absent().iter() {
            refusals.extend(self.rejoin_blank(slot, &blanks, force).err());
        }
        // While a member was out, someone may have deleted its plain tree and left only the hidden `.vafs`.
        let back = members.sound() - sound;
        if !back.is_empty() {
            let how = NameCheck { slots: back, is_dry_run: false, is_scrub: false };
            self.array.name_checker(how).check_names(&[ObjectId::ROOT])?;
        }
        let needs_job =
            !(members.superblock().slots(Member::needs_catch_up) & members.attached()).is_empty();
        refusals.into_iter().next().map_or(Ok(needs_job || !back.is_empty()), Err)
    }

    fn absent(&self) -> Slots {
        self.array.members().staying() - self.array.members().attached()
    }

    /// Probes every path where an absent member may be, and admits the members that it finds. Returns the empty or
    /// broken stores that it came across. The commit lock is only taken after probing, so a hanging disk blocks no
    /// commit.
    pub(super) fn take_back_present(&self, refusals: &mut Vec<Error>) -> Result<Vec<Blank>> {
        let (members, _probing) = (self.array.members(), self.lock_probing());
        let superblock = members.superblock();
        let mut paths = self.array.finder().unused_paths();
        let mut awaited = self.absent();
        let places =
            superblock.members.iter().filter(|it| awaited.has(*it.0)).map(|it| it.1.path.clone());
        for path in places.chain(if awaited.is_empty() {
            Vec::new()
        } else {
            self.array.finder().found_devices(true)
        }) {
            if !paths.contains(&path) {
                paths.push(path);
            }
        }
        paths.retain(|path| {
            superblock.serials.is_empty() || !self.array.finder().is_taken_by_another(path)
        });
        let mut found = Vec::new();
        let mut blanks = Vec::new();
        let mut paths = paths.into_iter();
        while let Some(path) = paths.next().filter(|_| !awaited.is_empty()) {
            let probe =
                || match probe_all(std::slice::from_ref(&path), members.options(), Access::Write) {
                    Err(Error::InUse(path)) if self.is_locked_by_us(&path, &found, &blanks) => {
                        Ok(None)
                    }
                    probed => probed.map(|mut probes| probes.pop()),
                };
            let Some(probed) = once_released(probe).transpose() else { continue };
            match probed {
                Ok(Probe::Member(candidate)) => match self.array.finder().recognises(&candidate) {
                    Ok(true) => {
                        awaited = awaited - candidate.slot();
                        found.push((path, candidate));
                    }
                    result => refusals.extend(result.err()),
                },
                Ok(Probe::Empty(store)) => blanks.push((store, true)),
                Ok(Probe::Broken(store)) => blanks.push((store, false)),

                result => refusals.extend(result.err()),
            }
        }
        let mut commits = self.array.committer().lock();
        _ = commits.writer().settle();
        for (path, candidate) in found {
            match self.array.finder().recognises(&candidate) {
                Ok(true) => {
                    self.array.finder().watch_path(&path);
                    commits.writer().take_in(candidate)?;
                }
                result => refusals.extend(result.err()),
            }
        }
        commits.admit_waiting().map(|()| blanks)
    }

    /// Whether a path is locked because it is another name for a member in use, or for a store that was just probed.
    fn is_locked_by_us(
        &self,
        path: &Path,
        found: &[(PathBuf, Candidate)],
        blanks: &[Blank],
    ) -> bool {
        let reals =
            real_paths(&[path.to_owned()], self.array.members().options()).unwrap_or_default();
        let [Some(real)] = &reals[..] else { return false };
        self.array.members().disks().paths_in_use().contains(real)
            || found.iter().any(|it| it.1.path() == real)
            || blanks.iter().any(|it| it.0.location().path == *real)
    }

    /// Initialises an absent member from scratch, on the store in `blanks` that was its disk.
    fn rejoin_blank(&self, slot: Slot, blanks: &[Blank], force: bool) -> Result<()> {
        let members = self.array.members();
        let Member { path, was_mount_point, .. } = self.member(slot.number())?.1;
        let stamp = Stamp { array: members.array_id(), slot };
        let serial = members.superblock().serials.get(&slot).cloned();
        let is_own = |(store, is_empty): &&Blank| {
            let bears_mark = || ask(store, members.options(), move |it| Ok(is_marked(&*it, stamp)));
            match store.device() {
                // Another empty disk may have taken over the device name, so go by the serial number.
                Some(device) if *is_empty => serial.is_some() && device.serial() == serial,
                None if *is_empty => store.location().path == path,
                _ => bears_mark().unwrap_or(false),
            }
        };
        let Some((store, is_empty)) = blanks.iter().find(is_own) else {
            let probes = probe_all(std::slice::from_ref(&path), members.options(), Access::Read);
            if let Ok([Probe::Absent(error)]) = probes.as_deref()
                && is_unreadable(error)
            {
                refuse!(
                    "{slot} ({path:?}) cannot be read: {error}. A filesystem that has shut down has to be unmounted \
         and mounted again; if the errors stay, use `vafs replace {} DISK`",
                    slot.number()
                );
            }
            if serial.is_some() {
                refuse!(
                    "{slot} was {path:?}, and no device here has its label or its serial number; bring it back, or use \
 `vafs replace {} DEVICE`",
                    slot.number()
                );
            }
            refuse!(
                "{slot} is not at {path:?}, and that is not an empty directory either; bring it \
                 back, or use `vafs replace {} DISK`",
                slot.number()
            );
        };
        if was_mount_point && !store.location().is_mount_point && !force {
            refuse!(
                "{path:?} was a mount point and no longer is, so rebuilding {slot} there would \
                 fill the wrong disk; mount its disk, or use --force"
            );
        }
        if !force && store.device().is_some_and(|it| it.reading().unreadable_blocks > 0) {
            refuse!(
                "bad sectors keep {slot} ({path:?}) from being used, and may read again; `vafs replace {} DISK` \
         leaves it as it is, and --force erases it and fills it anew",
                slot.number()
            );
        }
        members.writable()?;
        if is_too_small(store, members.options()).unwrap_or(false) {
            refuse!(
                "{slot} ({path:?}) is now too small, since a member needs at least {}; use `vafs replace {} DEVICE`",
                Size(MIN_DEVICE_BYTES),
                slot.number()
            );
        }
        if *is_empty && store.device().is_some() {
            check_vacant(&store.location().path, store, members.options())?;
        }
        if *is_empty && !force {
            self.check_size(slot, store)?;
        }
        let initialised = self
            .despite_probes(|| initialise(store, slot, &members.superblock(), members.options()))?;
        // Take the commit lock only now, so that a new disk that hangs blocks no commit.
        let mut commits = self.array.committer().lock();
        if !self.absent().has(slot) {
            refuse!("{slot} came back or was replaced meanwhile; see `vafs status`");
        }
        commits.writer().record_replacement(slot, initialised)?;
        commits.admit_waiting()
    }

    /// Runs `attempt`, which locks a directory or device. The probe for returned members may hold that lock briefly, so
    /// after `Error::InUse` this keeps probes out and tries again.
    pub(super) fn despite_probes<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::InUse(_)) => {
                let _probing = self.lock_probing();
                once_released(attempt)
            }
            result => result,
        }
    }

    /// Fails if a new store has too few free inodes for a subfile of every object. Otherwise returns its free space.
    pub(super) fn check_inodes(&self, store: &Arc<dyn Store>) -> Result<Space> {
        // Sync, because the superblock's object count dates from the last checkpoint. Ignore a failure: an array that
        // cannot make a checkpoint may need the new disk all the more.
        _ = self.array.committer().sync();
        let mut space = ask(store, self.array.members().options(), |store| store.space())?;
        // A device is about to be formatted, so all of it counts as free. It has no fixed number of inodes.
        if store.device().is_some() {
            space = Space { free_bytes: space.total_bytes, free_inodes: u64::MAX, ..space };
        }
        let objects = self.array.members().superblock().usage.objects();
        if space.free_inodes < objects {
            refuse!(
                "{:?} has {} free inodes, and each member needs one for each of the {objects} files \
                 and directories; make its filesystem with more",
                store.location().path,
                space.free_inodes
            );
        }
        Ok(space)
    }

    /// Fails if a new store is too small for what the member in `slot` holds.
    pub(super) fn check_size(&self, slot: Slot, store: &Arc<dyn Store>) -> Result<()> {
        let free_bytes = self.check_inodes(store)?.free_bytes;
        let share_bytes = self.array.space().held_on(slot)
            + self.array.members().sizing().log_blocks as u64 * BLOCK;
        if share_bytes > free_bytes {
            refuse!(
                "{:?} has {} free, and {slot} holds about {}; use a larger disk, or --force",
                store.location().path,
                Size(free_bytes),
                Size(share_bytes)
            );
        }
        Ok(())
    }

    /// Opens and locks the directories and devices that are to become members. With `wipes`, a device may hold any
    /// data, except one of this array's absent members that is not in `replaced`.
    pub fn claim_all(
        &self,
        paths: &[PathBuf],
        wipes: bool,
        replaced: Slots,
    ) -> Result<Vec<Arc<dyn Store>>> {
        let members = self.array.members();
        check_apart(&[&members.disks().paths_in_use(), paths].concat(), members.options())?;
        self.array.finder().check_not_in_use(paths)?;
        let down = members.superblock().slots(|_| true) - members.attached() - replaced;
        let is_needed = |owner: Owner| {
            owner.array == members.array_id() && down.iter().any(|slot| slot.0 == owner.slot)
        };
        let claim = |path| {
            if wipes {
                claim_to_wipe(path, members.options(), is_needed)
            } else {
                claim(path, members.options())
            }
        };
        // Take the `probing` lock, because the probe for returned members briefly locks each of this array's devices.
        if wipes {
            check_not_live(paths, members.options())?;
        }
        let _probing = wipes.then(|| self.lock_probing());
        paths
            .iter()
            .map(|path| {
                let store = if wipes { claim(path) } else { self.despite_probes(|| claim(path)) }?;
                if members.ownership().is_shared() {
                    check_is_device(&*store)?;
                }
                Ok(store)
            })
            .collect()
    }
}
