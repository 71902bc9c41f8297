//! Gives a member a new disk, or cancels that and goes back to the old disk. A rebuild then brings the disk up to date.

use super::Membership;
use crate::error::{Result, refuse};
use crate::members::discovery::devices::wipe_all;
use crate::members::initialise::initialise_all;
use crate::types::Slot;
use member_fs::Store;
use rustix::io::Errno;
use std::path::Path;

impl Membership {
    pub fn replace(&self, number: u8, path: &Path, force: bool, wipes: bool) -> Result<()> {
        self.check_not_read_only()?;
        let members = self.array.members();
        members.io().write_each(members.attached(), |disk| disk.check())?;
        let (slot, member) = self.member(number)?;
        let store = self.claim_all(&[path.to_owned()], wipes, slot.into())?.remove(0);
        let location = store.location().clone();
        if location.path == member.path
            && member.was_mount_point
            && !location.is_mount_point
            && !force
        {
            refuse!(
                "{path:?} was a mount point and no longer is; mount the new disk there, or use --force"
            );
        }
        if member.was_mount_point
            && !location.is_mount_point
            && !force
            && self.is_on_system_disk(&*store)
        {
            refuse!(
                "{path:?} is not a mount point, so {slot} would fill the system disk; mount the new disk there, or use --force"
            );
        }
        if members.sound().has(slot) && members.tolerance() == 0 {
            refuse!(
                "an array without parity cannot do without {slot} while it is rebuilt; `vafs add` the new disk \
         and `vafs remove {number}` instead"
            );
        } else if members.sound().has(slot) && members.down() >= members.tolerance() {
            refuse!(
                "the array cannot do without {slot} while another member is down; replace or rebuild that one first"
            );
        }
        if let Some(old) = members.superblock().predecessors.get(&slot)
            && members.sound().has(slot)
            && members.history().has_damage()
            && !force
        {
            refuse!(
                "the old disk of {slot} ({:?}) may hold the last copy of the damaged files, and would be given up; \
                 scrub, restore or delete them first, or use --force",
                old.member.path
            );
        }
        members.writable()?;
        match self.array.committer().lock().empty_log() {
            Err(error) if error.is(Errno::NOSPC) => refuse!(
                "a member has no room for the last changes, and no disk can join until they are in place; \
                 delete some files, and try again"
            ),
            emptied => emptied?,
        }
        if !force {
            self.check_size(slot, &store)?;
        }
        if wipes {
            wipe_all(std::slice::from_ref(&store), members.options())?;
        }
        let stores = || [(slot, store.clone())].into_iter();
        let initialised = self
            .despite_probes(|| initialise_all(stores(), &members.superblock(), members.options()))?
            .remove(0);
        // Take the commit lock only now, so that a new disk that hangs blocks no commit.
        let mut commits = self.array.committer().lock();
        if members.admitted().has(slot) {
            // Make a checkpoint, so that the old disk has every committed change in its final place.
            commits.sync_with(|_| {})?;
        }
        // The old disk stays readable, so bad sectors on other members do not matter. Force the check unless too many
        // members are down.
        self.check_can_spare(slot, members.down() < members.tolerance())?;
        commits.writer().record_replacement(slot, initialised)?;
        commits.admit_waiting()
    }

    /// Whether a directory lies on the filesystem of the host's root.
    fn is_on_system_disk(&self, store: &dyn Store) -> bool {
        let root = self.array.members().options().disks.open("/".as_ref());
        root.is_ok_and(|root| root.location().device == store.location().device)
    }

    /// Cancels an unfinished replacement, and takes the member's old disk back. Returns whether there was one.
    pub fn cancel_replacement(&self) -> Result<bool> {
        let members = self.array.members();
        let mut commits = self.array.committer().lock();
        let superblock = members.superblock();
        let is_unfinished =
            |slot: &&Slot| superblock.members.get(slot).is_some_and(|it| !it.missed.is_empty());
        let Some(&slot) = superblock.predecessors.keys().find(is_unfinished) else {
            return Ok(false);
        };
        self.check_not_read_only()?;
        commits.sync_with(|_| {})?;
        commits.writer().reinstate(slot)?;
        drop(commits);
        self.take_back_present(&mut Vec::new()).map(|_| true)
    }
}
