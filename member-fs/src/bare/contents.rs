//! The changes to a file's contents that are made in memory: bytes stuffed in the inode, buffered writes, changes of
//! length, punching and preallocation.

use super::Result;
use super::allocator::Role;
use super::cache::{Page, page_of};
use super::change::Change;
use super::geometry::{BLOCK, BLOCK_BYTES};
use super::inode::{Form, Inode, InodeId, MAX_FILE_BYTES};
use super::node::ALL_KEYS;
use rustix::io::Errno;
use std::ops::Range;
use std::sync::Arc;

const MAX_STEP_PAGES: u64 = 64;

pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..if bytes.is_empty() { 0 } else { bytes.end.div_ceil(BLOCK) }
}

/// The byte range with this offset and length. Fails with `EFBIG` if it ends past the maximum file size.
pub fn bytes_from(offset_bytes: u64, len_bytes: u64) -> Result<Range<u64>> {
    let end = offset_bytes.checked_add(len_bytes).filter(|&end| end <= MAX_FILE_BYTES);
    Ok(offset_bytes..end.ok_or(Errno::FBIG)?)
}

impl Change<'_> {
    pub fn file(&mut self, id: InodeId) -> Result<Inode> {
        let inode = self.inode(id)?.ok_or(Errno::IO)?;
        if inode.is_directory() { Err(Errno::ISDIR) } else { Ok(inode) }
    }

    /// Moves any contents that are stuffed in the inode to a block of their own, and makes the file a mapped one.
    pub fn unstuff(&mut self, inode: &mut Inode) -> Result<()> {
        if std::mem::replace(&mut inode.form, Form::Mapped) == Form::Stuffed
            && !inode.body.is_empty()
        {
            let bytes = std::mem::take(&mut inode.body);
            self.write_pages(inode, 0, &bytes, Role::Ordinary)?;
        }
        Ok(())
    }

    fn page(&mut self, address: u64) -> Result<Page> {
        match self.effects.pages.get(&address).cloned().or_else(|| self.state.pages.get(address)) {
            Some(page) => Ok(page),
            // An unreadable block is treated as zeros. Only a write can repair it, and the array knows what belongs
            // there.
            None => Ok(page_of(
                self.filesystem.medium.read_block(address)?.as_deref().unwrap_or_default(),
            )),
        }
    }

    /// Zeroes the part of the file's last block that lies past its end. Call this before extending the file to
    /// `offset_bytes` or beyond, so that stale bytes do not appear. Does nothing if that offset is in the last block.
    pub fn clear_tail(&mut self, inode: &Inode, offset_bytes: u64) -> Result<()> {
        let (last, used_bytes) = (inode.len_bytes / BLOCK, (inode.len_bytes % BLOCK) as usize);
        if used_bytes > 0
            && offset_bytes / BLOCK > last
            && let Some(stretch) =
                self.stretches(inode, last..last + 1, 1)?.pop().filter(|it| it.is_written)
        {
            let page = self.page(stretch.address)?;
            if page[used_bytes..].iter().any(|&byte| byte != 0) {
                self.effects.pages.insert(stretch.address, page_of(&page[..used_bytes]));
                // The zeros must be on the device before the new length makes them visible.
                self.effects.maps_new_data = true;
            }
        }
        Ok(())
    }

    /// Writes as much of `bytes` as fits in one step, and returns how many bytes that was.
    pub fn write_some(
        &mut self,
        id: InodeId,
        offset_bytes: u64,
        bytes: &[u8],
        role: Role,
    ) -> Result<usize> {
        let mut inode = self.file(id)?;
        let end = offset_bytes + bytes.len() as u64;
        let len = if (inode.form == Form::Stuffed || inode.body.is_empty())
            && end <= inode.room_bytes() as u64
        {
            inode.form = Form::Stuffed;
            inode.body.resize(inode.body.len().max(end as usize), 0);
            inode.body[offset_bytes as usize..end as usize].copy_from_slice(bytes);
            bytes.len()
        } else {
            self.unstuff(&mut inode)?;
            self.clear_tail(&inode, offset_bytes)?;
            self.write_pages(&mut inode, offset_bytes, bytes, role)?
        };
        inode.len_bytes = inode.len_bytes.max(offset_bytes + len as u64);
        self.save(&inode).map(|()| len)
    }

    fn write_pages(
        &mut self,
        inode: &mut Inode,
        offset_bytes: u64,
        bytes: &[u8],
        role: Role,
    ) -> Result<usize> {
        let end = offset_bytes + bytes.len() as u64;
        let blocks = blocks_of(&(offset_bytes..end));
        let target =
            self.target(inode, blocks.start..blocks.end.min(blocks.start + MAX_STEP_PAGES), role)?;
        for (block, address) in target.stretch.blocks.clone().zip(target.stretch.addresses()) {
            let within = |at: u64| at.saturating_sub(block * BLOCK).min(BLOCK) as usize;
            let (new, old_bytes) = (
                within(offset_bytes)..within(end),
                if target.stretch.is_written { within(inode.len_bytes) } else { 0 },
            );
            let keeps_some = old_bytes > 0 && (new.start > 0 || new.end < old_bytes);
            let mut page = if keeps_some {
                page_of(&self.page(address)?[..old_bytes])
            } else {
                Arc::new([0; BLOCK_BYTES])
            };
            let source =
                &bytes[(block * BLOCK).saturating_sub(offset_bytes) as usize..][..new.len()];
            self.effects.maps_new_data |= new.end > old_bytes;
            Arc::make_mut(&mut page)[new].copy_from_slice(source);
            self.effects.pages.insert(address, page);
        }
        self.map(inode, &target, true)?;
        Ok((end.min(target.stretch.blocks.end * BLOCK) - offset_bytes) as usize)
    }

    /// Does one step of setting a file's length, and returns whether the work is finished. A file that is being
    /// truncated keeps its old length until all blocks past the new end are free.
    pub fn set_len(&mut self, id: InodeId, len_bytes: u64) -> Result<bool> {
        let mut inode = self.file(id)?;
        let is_done = match inode.form {
            Form::Mapped if len_bytes > inode.len_bytes => {
                self.clear_tail(&inode, u64::MAX).map(|()| true)?
            }
            Form::Mapped => self.unmap_some(&mut inode, len_bytes.div_ceil(BLOCK)..ALL_KEYS.end)?,
            _ => {
                inode.body.truncate(len_bytes.try_into().unwrap_or(usize::MAX));
                true
            }
        };
        inode.len_bytes = if is_done { len_bytes } else { inode.len_bytes };
        self.save(&inode).map(|()| is_done)
    }

    /// Does one step of punching a hole in a file, and returns whether the work is finished.
    pub fn punch(&mut self, id: InodeId, blocks: Range<u64>) -> Result<bool> {
        let mut inode = self.file(id)?;
        let is_done = inode.form == Form::Stuffed
            || blocks.is_empty()
            || self.unmap_some(&mut inode, blocks)?;
        self.save(&inode).map(|()| is_done)
    }

    /// Preallocates space for the start of the range `bytes`, and returns the offset at which to continue.
    pub fn allocate_some(&mut self, id: InodeId, bytes: Range<u64>) -> Result<u64> {
        let mut inode = self.file(id)?;
        self.unstuff(&mut inode)?;
        let target = self.target(&inode, blocks_of(&bytes), Role::Ordinary)?;
        let end = bytes.end.min(target.stretch.blocks.end * BLOCK);
        if end > inode.len_bytes {
            self.clear_tail(&inode, u64::MAX)?;
            inode.len_bytes = end;
        }
        if target.is_new {
            self.map(&mut inode, &target, false)?;
        }
        self.save(&inode).map(|()| end)
    }
}
