//! Joins short gaps into long ones in a crowded store, by moving the short stretches that lie between them.
//!
//! The store does not know which file owns a block, so its user offers it the files one by one. For each short stretch, the
//! bitmap of its group decides whether it is in the way, and where in the group it goes. Nothing is remembered in between:
//! each move makes its part of the group cheaper to clear, so the same parts are chosen again.

use super::Result;
use super::change::Change;
use super::filesystem::Filesystem;
use super::gaps;
use super::geometry::group_of;
use super::inode::{Form, InodeId};
use super::map::{Stretch, Target};
use rustix::io::Errno;

/// How many stretches one step looks at.
const STRETCHES_A_STEP: usize = 32;

impl Change<'_> {
    /// Where the start of `stretch` is to go, if it is in the way.
    fn better_place(&mut self, stretch: &Stretch) -> Result<Option<Stretch>> {
        let long_blocks = self.long_write_blocks();
        let is_pending = self.state.pages.pending(stretch.addresses()).next().is_some();
        if !stretch.is_written || stretch.len() >= long_blocks || is_pending {
            return Ok(None);
        }
        let free = self.free_in(group_of(stretch.address))?;
        let clearings = gaps::clearings(&free, long_blocks);
        let is_cleared = |address: &u64| clearings.iter().any(|it| it.contains(address));
        if !is_cleared(&stretch.address) {
            return Ok(None);
        }
        let mut others = self.without_held(free);
        others.retain(|gap| !is_cleared(&gap.start));
        let Some(start) = gaps::choose_short(&others, stretch.len(), long_blocks) else {
            return Ok(None);
        };
        let room = self.run_at(start, stretch.len().min(self.free_blocks()))?;
        Ok(room.map(|room| Stretch {
            blocks: stretch.blocks.start..stretch.blocks.start + (room.end - room.start),
            address: room.start,
            is_written: true,
        }))
    }

    /// Copies blocks into free space, and returns whether they could be read. Fails if the copy has not arrived. This step
    /// holds the state lock, so no write to them can begin meanwhile.
    fn copy(&mut self, from: u64, to: &Stretch) -> Result<bool> {
        let Filesystem { medium, transfers, .. } = self.filesystem;
        drop(transfers.write());
        let Ok(bytes) = medium.read_blocks(from..from + to.len()) else { return Ok(false) };
        self.state.pages.writes += 1;
        to.addresses().for_each(|address| _ = self.state.pages.clean.pop(&address));
        self.filesystem.count_write(medium.write_blocks(to.address, &bytes))?;
        if *medium.read_blocks(to.addresses())? == *bytes { Ok(true) } else { Err(Errno::IO) }
    }

    /// Moves at most one stretch of a file, from its block `from` on. Returns the block at which to continue, or `None` if
    /// the file is done.
    pub fn compact_some(&mut self, id: InodeId, from: u64) -> Result<Option<u64>> {
        let mut inode = self.file(id)?;
        if inode.form == Form::Stuffed {
            return Ok(None);
        }
        let stretches = self.stretches(&inode, from..u64::MAX, STRETCHES_A_STEP)?;
        for old in &stretches {
            let Some(stretch) = self.better_place(old)? else { continue };
            if !self.copy(old.address, &stretch)? {
                return Ok(Some(old.blocks.end));
            }
            let next = stretch.blocks.end;
            self.map(&mut inode, &Target { stretch, is_new: true }, true)?;
            return self.save(&inode).map(|()| Some(next));
        }
        Ok(stretches.last().map(|it| it.blocks.end))
    }
}
