//! Reads and writes of file data. Reads and direct writes release the state lock while they transfer their blocks.

use super::Result;
use super::allocator::Role;
use super::cache::{Page, page_of};
use super::change::Change;
use super::contents::{blocks_of, bytes_from};
use super::filesystem::Filesystem;
use super::geometry::{BLOCK, BLOCK_BYTES};
use super::inode::{Form, InodeId};
use super::map::{Stretch, Target};
use super::medium::{Buffer, is_aligned};
use crate::Caching;
use std::borrow::Cow;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The most blocks that may be announced for read-ahead at once.
const MAX_ANNOUNCED_BLOCKS: u64 = 512;
/// Announced ranges that are at most this far apart are fetched with one read.
const MAX_GAP_BLOCKS: u64 = 32;
/// The length of the write that leads a drive's head to the start of a long one.
const LEAD_BLOCKS: usize = 32;

/// Where the blocks of a read come from. Blocks that are in neither `stretches` nor `pages` read as zeros.
#[derive(Default)]
struct Sources {
    len_bytes: usize,
    stretches: Vec<Stretch>,
    /// Pages in memory, each with its block number in the file. They override what is read from the device.
    pages: Vec<(u64, Page)>,
    writes: u64,
}

impl Change<'_> {
    pub fn written_stretches(&mut self, id: InodeId, bytes: Range<u64>) -> Result<Vec<Stretch>> {
        let inode = self.file(id)?;
        let mut stretches = self.stretches(
            &inode,
            blocks_of(&(bytes.start..bytes.end.min(inode.len_bytes))),
            usize::MAX,
        )?;
        stretches.retain(|it| it.is_written);
        Ok(stretches)
    }

    pub fn announce(&mut self, id: InodeId, bytes: Range<u64>) -> Result<()> {
        for stretch in self.written_stretches(id, bytes)? {
            let pages = &mut self.state.pages;
            let blocks: u64 = pages.announced.iter().map(|it| it.end - it.start).sum();
            if blocks + stretch.len() <= MAX_ANNOUNCED_BLOCKS.min(pages.clean.cap().get() as u64)
                && stretch.addresses().any(|it| pages.get(it).is_none())
            {
                pages.announced.insert(stretch.addresses());
            }
        }
        Ok(())
    }

    /// Reads all announced blocks into the cache, in address order. Stops at an error, which is left for the read that
    /// needs the block to report.
    fn read_announced(&mut self) {
        let ranges: Vec<_> = std::mem::take(&mut self.state.pages.announced).into_iter().collect();
        for near in ranges
            .chunk_by(|a, b| b.start - a.end <= MAX_GAP_BLOCKS)
            .flat_map(|near| near.chunks(MAX_GAP_BLOCKS as usize))
        {
            let first = near[0].start;
            let Ok(bytes) = self.filesystem.medium.read_blocks(first..near[near.len() - 1].end)
            else {
                return;
            };
            for address in near.iter().cloned().flatten() {
                self.state.pages.clean.put(
                    address,
                    page_of(&bytes[(address - first) as usize * BLOCK_BYTES..][..BLOCK_BYTES]),
                );
            }
        }
    }

    fn sources(&mut self, id: InodeId, bytes: Range<u64>, caching: Caching) -> Result<Sources> {
        let inode = self.file(id)?;
        let bytes = bytes.start..bytes.end.min(inode.len_bytes).max(bytes.start);
        let mut sources = Sources {
            len_bytes: (bytes.end - bytes.start) as usize,
            writes: self.state.pages.writes,
            ..Sources::default()
        };
        if inode.form == Form::Stuffed && blocks_of(&bytes).contains(&0) {
            sources.pages.push((0, page_of(&inode.body)));
        }
        for stretch in self
            .stretches(&inode, blocks_of(&bytes), usize::MAX)?
            .into_iter()
            .filter(|it| it.is_written)
        {
            let block_of = |address: u64| stretch.blocks.start + (address - stretch.address);
            if caching == Caching::Keep {
                if self.state.pages.announced.overlaps(&stretch.addresses()) {
                    self.read_announced();
                }
                let cached = stretch
                    .addresses()
                    .map(|address| Some((block_of(address), self.state.pages.get(address)?)));
                if let Some(cached) = cached.collect::<Option<Vec<_>>>() {
                    sources.pages.extend(cached);
                    continue;
                }
            }
            sources.pages.extend(
                self.state
                    .pages
                    .pending(stretch.addresses())
                    .map(|(&address, page)| (block_of(address), page.clone())),
            );
            sources.stretches.push(stretch);
        }
        Ok(sources)
    }
}

impl Filesystem {
    pub fn read(
        &self,
        id: InodeId,
        offset_bytes: u64,
        buffers: &mut [IoSliceMut<'_>],
        caching: Caching,
    ) -> Result<usize> {
        let bytes = offset_bytes
            ..offset_bytes.saturating_add(buffers.iter().map(|it| it.len() as u64).sum());
        if offset_bytes.is_multiple_of(BLOCK) && buffers.iter().all(|it| is_aligned(it)) {
            return self.read_blocks(
                id,
                bytes,
                buffers.iter_mut().flat_map(|it| it.chunks_mut(BLOCK_BYTES)),
                caching,
            );
        }
        let mut bounce = Buffer::new(blocks_of(&bytes).count());
        let len = self.read_blocks(id, bytes, bounce.chunks_mut(BLOCK_BYTES), caching)?;
        let mut read =
            bounce.get((offset_bytes % BLOCK) as usize..).map_or(&[][..], |it| &it[..len]);
        Ok(std::io::Read::read_vectored(&mut read, buffers).unwrap_or(0))
    }

    /// Reads the range `bytes` into `blocks`, one buffer for each block that the range touches. Returns how many of the
    /// bytes lie within the file.
    fn read_blocks<'a>(
        &self,
        id: InodeId,
        bytes: Range<u64>,
        blocks: impl Iterator<Item = &'a mut [u8]>,
        caching: Caching,
    ) -> Result<usize> {
        let (sources, transfer) =
            self.look(|it| Ok((it.sources(id, bytes.clone(), caching)?, self.transfers.read())))?;
        let (first, end) = (bytes.start / BLOCK, bytes.start + sources.len_bytes as u64);
        let mut blocks: Vec<_> = blocks.take(blocks_of(&(bytes.start..end)).count()).collect();
        let mut done = 0;
        for stretch in &sources.stretches {
            let own =
                (stretch.blocks.start - first) as usize..(stretch.blocks.end - first) as usize;
            blocks[done..own.start].iter_mut().for_each(|block| block.fill(0));
            done = own.end;
            let mut buffers: Vec<_> =
                blocks[own].iter_mut().map(|block| IoSliceMut::new(block)).collect();
            self.medium.read(stretch.address, &mut buffers)?;
        }
        drop(transfer);
        blocks[done..].iter_mut().for_each(|block| block.fill(0));
        for (block, page) in &sources.pages {
            blocks[(block - first) as usize].copy_from_slice(&**page);
        }
        // Cache the file's first block. It is often partly overwritten after being read, which would need a second
        // read.
        if let Some(start) = sources.stretches.first().filter(|it| {
            it.blocks.start == 0 && caching == Caching::Keep && sources.pages.is_empty()
        }) {
            let pages = &mut self.state.lock().pages;
            if pages.writes == sources.writes {
                pages.clean.put(start.address, page_of(blocks[0]));
            }
        }
        if let Some(last) = blocks.last_mut().filter(|_| !end.is_multiple_of(BLOCK)) {
            last[(end % BLOCK) as usize..].fill(0);
        }
        Ok(sources.len_bytes)
    }

    /// Writes to a file: directly if the write is aligned and bypasses the cache, and otherwise through the dirty
    /// pages. `role` gives the role of the data that starts at an offset.
    pub fn write(
        &self,
        id: InodeId,
        offset_bytes: u64,
        buffers: &[IoSlice<'_>],
        caching: Caching,
        role: impl Fn(u64) -> Role,
    ) -> Result<()> {
        let mut bytes = bytes_from(offset_bytes, buffers.iter().map(|it| it.len() as u64).sum())?;
        if caching == Caching::Bypass
            && offset_bytes.is_multiple_of(BLOCK)
            && buffers.iter().all(|it| is_aligned(it))
        {
            let mut blocks: Vec<_> =
                buffers.iter().flat_map(|it| it.chunks(BLOCK_BYTES)).map(IoSlice::new).collect();
            while !bytes.is_empty() {
                let rest = &mut blocks[((bytes.start - offset_bytes) / BLOCK) as usize..];
                bytes.start =
                    self.write_directly(id, bytes.start / BLOCK, rest, role(bytes.start))? * BLOCK;
            }
            return Ok(());
        }
        let joined: Cow<'_, [u8]> = match buffers {
            [only] => (&**only).into(),
            _ => buffers.iter().map(|it| &**it).collect::<Vec<_>>().concat().into(),
        };
        while !bytes.is_empty() {
            let rest = &joined[(bytes.start - offset_bytes) as usize..];
            bytes.start +=
                self.change(|it| it.write_some(id, bytes.start, rest, role(bytes.start)))? as u64;
        }
        Ok(())
    }

    /// Writes blocks at `address`. The host splits a long write into pieces, which a drive that has to seek first may take
    /// in any order. So unless the last write ended at `address`, a short write leads the drive's head there.
    fn write_led(&self, address: u64, blocks: &mut [IoSlice<'_>]) -> Result<()> {
        let end = address + blocks.len() as u64;
        let is_led = self.write_end.swap(end, Relaxed) != address && blocks.len() > 4 * LEAD_BLOCKS;
        let (lead, rest) = blocks.split_at_mut(if is_led { LEAD_BLOCKS } else { 0 });
        if is_led {
            self.count_write(self.medium.write(address, lead))?;
        }
        self.count_write(self.medium.write(end - rest.len() as u64, rest))
    }

    /// Writes a leading part of `blocks` at the file's block `first`, and returns the block number at which to
    /// continue. New space is added to the file only after it has been written, so a crash in between leaves no trace.
    fn write_directly(
        &self,
        id: InodeId,
        first: u64,
        blocks: &mut [IoSlice<'_>],
        role: Role,
    ) -> Result<u64> {
        let prepared = |it: &mut Change<'_>| {
            let mut inode = it.file(id)?;
            if inode.form == Form::Stuffed || inode.len_bytes < first * BLOCK {
                it.unstuff(&mut inode)?;
                it.clear_tail(&inode, first * BLOCK)?;
                it.save(&inode)?;
            }
            Ok(inode)
        };
        let plan = |it: &mut Change<'_>| {
            let inode = prepared(it)?;
            let target = it.target(&inode, first..first + blocks.len() as u64, role)?;
            let addresses = target.stretch.addresses();
            // If a buffered write to these blocks is pending, write that out first, or it would later overwrite this
            // one.
            let is_early = it
                .state
                .pages
                .pending(addresses.clone())
                .chain(it.effects.pages.range(addresses.clone()))
                .next()
                .is_some();
            it.effects.reserved = target.is_new.then_some(addresses).filter(|_| !is_early);
            Ok((!is_early).then(|| (target, self.transfers.read())))
        };
        let (target, transfer): (Target, _) = loop {
            match self.change(plan)? {
                Some(planned) => break planned,
                None => self.write_out()?,
            }
        };
        let Stretch { blocks: Range { end, .. }, address, is_written } = target.stretch;
        let written = self.write_led(address, &mut blocks[..target.stretch.len() as usize]);
        drop(transfer);
        let finish = |it: &mut Change<'_>| {
            it.may_use_reserve = true;
            let mut inode = prepared(it)?;
            if is_written && end * BLOCK <= inode.len_bytes {
                return Ok(());
            }
            it.map(&mut inode, &target, true)?;
            it.effects.maps_new_data = true;
            inode.len_bytes = inode.len_bytes.max(end * BLOCK);
            it.save(&inode)
        };
        let mut state = self.state.lock();
        state.pages.writes += 1;
        target.stretch.addresses().for_each(|address| _ = state.pages.clean.pop(&address));
        drop(state);
        let finished = written.and_then(|()| self.change(finish));
        if target.is_new {
            self.state.lock().reserved.remove(target.stretch.addresses());
        }
        finished.map(|()| end)
    }
}
