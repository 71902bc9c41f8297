//! Changes the array's *shape*: adds members, removes one, or changes the parity. Each change is one update of the
//! superblock. After it, new data is written in the new shape, and a restripe moves the existing data.

use super::Membership;
use crate::array::Array;
use crate::commit::CommitLock;
use crate::error::{Error, Result, refuse};
use crate::format::superblock::Superblock;
use crate::members::discovery::devices::wipe_all;
use crate::members::initialise::initialise_all;
use crate::tally::data_capacity;
use crate::types::{MAX_MEMBERS, Size, Slots};
use std::path::PathBuf;

fn begin_restripe(superblock: &mut Superblock) {
    superblock.generation += 1;
    superblock.restripe = Some(Default::default());
}

fn set_parity(superblock: &mut Superblock, parity: u8) {
    superblock.parity = parity;
    superblock.weakest_parity = parity.min(superblock.weakest_parity);
}

impl Membership {
    fn settle_for_reshape(&self, commits: &mut CommitLock<'_>) -> Result<()> {
        self.check_not_read_only()?;
        commits.sync()
    }

    pub fn add(&self, paths: &[PathBuf], wipes: bool) -> Result<()> {
        self.settle_for_reshape(&mut self.array.committer().lock())?;
        let members = self.array.members();
        let superblock = self.array.members().superblock();
        let free = Slots::ALL - superblock.slots(|_| true) - members.unlisted();
        if paths.is_empty() || paths.len() > free.len() {
            refuse!(
                "an array has at most {MAX_MEMBERS} members; this one has {}, and {} were given",
                superblock.members.len(),
                paths.len()
            );
        }
        let stores = self.claim_all(paths, wipes, Slots::NONE)?;
        for store in &stores {
            let path = &store.location().path;
            if let Some((slot, _)) = superblock
                .members
                .iter()
                .find(|(_, member)| member.path == *path && store.device().is_none())
            {
                refuse!("{path:?} is the place of {slot}; `vafs rebuild` brings that back");
            }
            self.check_inodes(store)?;
        }
        if wipes {
            wipe_all(&stores, members.options())?;
        }
        let initialised = self.despite_probes(|| {
            initialise_all(free.iter().zip(stores.clone()), &superblock, members.options())
        })?;
        // Take the commit lock only now, so that a new disk that hangs blocks no commit.
        let mut commits = self.array.committer().lock();
        self.settle_for_reshape(&mut commits)?;
        if !members.superblock().members.keys().eq(superblock.members.keys()) {
            refuse!("the members changed meanwhile; run `vafs add` again");
        }
        commits
            .writer()
            .record_additions(free.iter().zip(initialised).collect(), begin_restripe)?;
        self.array.space().measure();
        Ok(())
    }

    pub fn remove(&self, number: u8) -> Result<()> {
        let mut commits = self.array.committer().lock();
        self.settle_for_reshape(&mut commits)?;
        let (slot, member) = self.member(number)?;
        if member.leaving {
            return Ok(());
        }
        self.check_shape(self.array.members().staying() - slot, self.array.members().parity())?;
        commits.writer().update(|superblock| {
            superblock.members.entry(slot).and_modify(|member| member.leaving = true);
            begin_restripe(superblock);
        })
    }

    pub fn reshape(&self, parity: u8) -> Result<()> {
        let members = self.array.members();
        let mut commits = self.array.committer().lock();
        self.settle_for_reshape(&mut commits)?;
        if usize::from(parity) == members.parity() {
            return Ok(());
        }
        self.check_shape(members.staying(), parity.into())?;
        if members.down() > parity.into() {
            refuse!(
                "{} members are down, which parity {parity} cannot make up for; `vafs rebuild` first",
                members.down()
            );
        }
        commits.writer().update(|superblock| {
            superblock.former_parity.get_or_insert(superblock.parity);
            set_parity(superblock, parity);
            begin_restripe(superblock);
        })
    }

    /// Cancels the removal of members or, if none is leaving, a change of parity. A restripe then moves back the data
    /// that has already moved. Returns whether there was anything to cancel.
    pub fn cancel_reshape(&self) -> Result<bool> {
        let members = self.array.members();
        let mut commits = self.array.committer().lock();
        let superblock = members.superblock();
        let listed = superblock.slots(|_| true);
        let parity = superblock.former_parity.unwrap_or(superblock.weakest_parity);
        let is_removing = members.staying() != listed;
        if !is_removing && parity == superblock.parity {
            return Ok(false);
        }
        self.settle_for_reshape(&mut commits)?;
        if is_removing {
            commits.writer().update(|superblock| {
                for member in superblock.members.values_mut() {
                    member.leaving = false;
                }
                begin_restripe(superblock);
            })?;
            return Ok(true);
        }
        if parity > superblock.parity {
            self.check_shape(listed, parity.into())?;
        }
        commits.writer().update(|superblock| {
            superblock.former_parity = Some(parity);
            set_parity(superblock, parity);
            begin_restripe(superblock);
        })?;
        Ok(true)
    }

    /// Fails unless these members are enough for this parity, and can hold the array's data with it.
    fn check_shape(&self, slots: Slots, parity: usize) -> Result<()> {
        let count = slots.len();
        let least = (parity + 1).max(2);
        if count < least {
            refuse!(
                "parity {parity} needs at least {least} members, and there would be {count}; nothing was changed"
            );
        }
        let needed = self.array.members().superblock().data_bytes(count, parity);
        let capacity = data_capacity(
            slots.iter().map(|slot| self.array.space().room_when_empty(slot)),
            parity,
        );
        if needed > capacity {
            refuse!(
                "the files need about {}, and {count} members with parity {parity} would hold {}; \
                 nothing was changed. Delete {} or `vafs add` a disk first",
                Size(needed),
                Size(capacity),
                Size(needed - capacity)
            );
        }
        Ok(())
    }
}

/// Fails if a working member is leaving while a member that stays is down. The restripe must not empty and remove the
/// working member then.
pub fn check_may_restripe(array: &Array) -> Result<()> {
    let sound = array.members().sound();
    let staying = array.members().staying();
    match (sound - staying).iter().zip((staying - sound).iter()).next() {
        Some((leaving, down)) => Err(Error::Halted(format!(
            "the removal of {leaving} waits while {down} is down; `vafs rebuild`, or `vafs cancel`"
        ))),
        None => Ok(()),
    }
}

/// Whether the restripe has to move everything, and may not leave even unreadable data in the old shape. That is so if
/// a member is being removed, or if the parity is being raised.
pub fn must_move_all(array: &Array) -> bool {
    let superblock = array.members().superblock();
    superblock.members.values().any(|member| member.leaving)
        || superblock.parity > superblock.weakest_parity
}

/// Completes a reshape, and removes and erases the members that were leaving. Call this once the restripe has given
/// every file the new shape.
pub fn end_reshape(array: &Array, mut commits: CommitLock<'_>) -> Result<()> {
    // The leaving members still take part in the commit and checkpoint that move the last data off them.
    commits.sync_with(|_| {})?;
    check_may_restripe(array)?;
    let leaving = array.members().superblock().slots(|member| member.leaving);
    let erased = leaving & array.members().admitted();
    let updated = commits.writer().update(|superblock| {
        superblock.restripe = None;
        superblock.weakest_parity = superblock.parity;
        superblock.former_parity = None;
        superblock.members.retain(|_, member| !member.leaving);
    });
    array.space().measure();
    drop(commits);
    let result = updated.and_then(|()| array.plain_tree().erase(erased));
    for slot in array.members().unlisted().iter() {
        _ = array.members().health().detach(slot);
    }
    result
}
