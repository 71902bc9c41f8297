//! Reading, writing and allocating the contents of regular files.

use super::header_ahead::Wanted;
use super::{Allocate, Effect, Fs};
use crate::block::BLOCK;
use crate::catalog::{Inode, changeable};
use crate::commit::{Arrival, Touch};
use crate::error::{Result, require};
use crate::format::storage_class::StorageClass;
use crate::format::usage::Usage;
use crate::members::Lane;
use crate::objects::{Depth, Locked, ObjectState, View};
use crate::space::Need;
use crate::status::Capacity;
use crate::stripe::{Filling, OnBadBlock, PRESENT, SegmentKey, copy_out};
use crate::types::{Attr, Id, Kind, MAX_FILE_BYTES, ObjectId, Seek};
use rustix::io::Errno;

/// A write up to this long is never split between commits.
const ATOMIC_WRITE_BYTES: u64 = 64 << 10;
/// What `df` shows may be so much less than what fits.
const SLACK_BYTES: u64 = 1 << 20;
const SHORT_FILE_BYTES: u64 = 256 << 10;
const MAX_RECOUNTS: usize = 4;
const RESERVED_SEGMENTS_A_STEP: u64 = 16;

pub fn check_file(object: &ObjectState) -> Result<()> {
    match object.attr().kind {
        Kind::File => Ok(()),
        Kind::Directory => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

impl Fs {
    fn lock_file(&self, id: ObjectId) -> Result<Locked<'_>> {
        let file = self.array.lock(id, Depth::Confirmed)?;
        check_file(&file).map(|()| file)
    }

    fn view_file(&self, id: Id) -> Result<(Locked<'_>, u64)> {
        let (file, at) = self.view(id, Depth::Confirmed)?;
        check_file(&file).map(|()| (file, at))
    }

    /// Makes sure that what is known of a file is its latest version, and returns its attributes.
    /// Reading and writing do so too.
    pub fn open_file(&self, id: Id) -> Result<Attr> {
        self.header_ahead.follow(&self.prefetcher, Inode::of(id).object(), Wanted::Contents);
        let (mut file, at) = self.view(id, Depth::ConfirmedOrRecord)?;
        self.array.committer().relink(&mut file);
        Ok(Attr { id, ..file.attr_at(at)? })
    }

    /// Reads into a buffer, and returns fewer bytes than it holds only at the end of the file.
    pub fn read(&self, id: Id, offset_bytes: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_noting(id, offset_bytes, buffer, true)
    }

    /// Like `read`, but leaves the access time alone, as `O_NOATIME` does.
    pub(crate) fn peek(&self, id: Id, offset_bytes: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_noting(id, offset_bytes, buffer, false)
    }

    fn read_noting(
        &self,
        id: Id,
        offset_bytes: u64,
        buffer: &mut [u8],
        is_access: bool,
    ) -> Result<usize> {
        self.jobs.note_traffic();
        let (mut file, mut at) = self.view_file(id)?;
        let number = offset_bytes / self.array.members().sizing().segment_bytes();
        let own = file.id();
        if file.lacks_segment(SegmentKey::present(number)) {
            drop(file);
            self.array.objects().prefetch_segment(own, SegmentKey::present(number), Lane::Urgent);
            (file, at) = self.view_file(id)?;
        }
        let size_bytes = file.attr_at(at)?.size_bytes;
        let len = size_bytes.saturating_sub(offset_bytes).min(buffer.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        if is_access && at == PRESENT {
            self.note_read(&mut file);
        }
        let (contents, subfiles) = file.contents()?;
        let Some(mut plan) = contents.plan(subfiles, at, offset_bytes, &mut buffer[..len])? else {
            return Ok(len);
        };
        let link = subfiles.link().clone();
        drop(file);
        let is_sequential = self.read_ahead.follow(
            &self.prefetcher,
            View { id: own, at },
            offset_bytes..offset_bytes + len as u64,
            size_bytes,
        );
        let subfiles = self.array.stripes().subfiles(own, &link, OnBadBlock::Ignore);
        if let Ok(blocks) = plan.run(subfiles, Lane::Urgent) {
            copy_out(&blocks, offset_bytes, &mut buffer[..len]);
            if is_sequential {
                plan.pass(subfiles);
            }
            return Ok(len);
        }
        // A block was bad, or was replaced meanwhile. Only under the lock can the two be told apart.
        let (mut file, at) = self.view_file(id)?;
        let len =
            file.attr_at(at)?.size_bytes.saturating_sub(offset_bytes).min(len as u64) as usize;
        let (contents, subfiles) = file.contents()?;
        contents.read(subfiles, at, offset_bytes, &mut buffer[..len]).map(|()| len)
    }

    /// One transaction that changes a file's contents, and extends it to `end` if it is shorter. Returns its
    /// length if old blocks had to be copied for a snapshot.
    fn change_file(
        &self,
        id: Id,
        (need, arrival): (Need, Arrival),
        effect: impl Fn(&Attr) -> Effect,
        end: u64,
        edit: impl Fn(&mut Locked<'_>) -> Result<()>,
    ) -> Result<Option<u64>> {
        let id = changeable(id)?;
        self.change_as(&[id], (need, arrival), || {
            let mut file = self.lock_file(id)?;
            effect(&file.attr()).check(&file.attr())?;
            let transaction = self.array.begin(&mut [&mut file], Touch::Visible)?;
            edit(&mut file)?;
            let attr = file.attr_mut();
            attr.size_bytes = attr.size_bytes.max(end);
            attr.mtime = transaction.now();
            attr.ctime = transaction.now();
            let size_bytes = attr.size_bytes;
            Ok(file.contents()?.0.take_has_copied().then_some(size_bytes))
        })
    }

    /// Writes, and returns how much. That is less than all only if the rest would fail.
    pub fn write(&self, id: Id, offset_bytes: u64, data: &[u8]) -> Result<usize> {
        self.write_as(id, offset_bytes, data, Effect::Alters)
    }

    /// `within` is what it counts as before the end of the file.
    pub(crate) fn write_as(
        &self,
        id: Id,
        offset_bytes: u64,
        data: &[u8],
        within: Effect,
    ) -> Result<usize> {
        self.jobs.note_traffic();
        require(offset_bytes < MAX_FILE_BYTES || data.is_empty(), Errno::FBIG)?;
        let data =
            &data[..MAX_FILE_BYTES.saturating_sub(offset_bytes).min(data.len() as u64) as usize];
        let mut piece_bytes = self.array.committer().write_piece_bytes(ATOMIC_WRITE_BYTES);
        let segment_bytes = self.array.members().sizing().segment_bytes();
        let mut done = 0;
        while done < data.len() {
            let start = offset_bytes + done as u64;
            let border = (start + 1).next_multiple_of(segment_bytes);
            let end = (start + piece_bytes).min(offset_bytes + data.len() as u64);
            let can_cut = border - start >= ATOMIC_WRITE_BYTES && start.is_multiple_of(BLOCK);
            let end = if can_cut { end.min(border) } else { end };
            let (bytes, piece) = (start..end, &data[done..][..(end - start) as usize]);
            let arrival = if start > 0 && start.is_multiple_of(segment_bytes) || border < end {
                Arrival::NextSegment
            } else if end <= SHORT_FILE_BYTES {
                Arrival::ShortFile
            } else {
                Arrival::Ordinary
            };
            let effect = |attr: &Attr| if start < attr.size_bytes { within } else { Effect::Adds };
            let written = self.change_file(id, (Need::Data, arrival), effect, end, |file| {
                file.take_quota_to_fill(&bytes, Filling::Write)?;
                let (contents, subfiles) = file.contents()?;
                contents
                    .prepare(subfiles, bytes.clone(), Need::Data)
                    .map(|()| contents.write(bytes.start, piece))
            });
            match written {
                // It has read the old blocks, and so goes on like a reader.
                Ok(Some(size_bytes)) => {
                    _ = self.read_ahead.follow(
                        &self.prefetcher,
                        changeable(id)?.into(),
                        bytes,
                        size_bytes,
                    )
                }
                Ok(None) => {}
                // What is left of the quota may take a part.
                Err(error) if error.is(Errno::DQUOT) && end - start > ATOMIC_WRITE_BYTES => {
                    piece_bytes = ATOMIC_WRITE_BYTES;
                    continue;
                }
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
            done += piece.len();
        }
        Ok(done)
    }

    /// Copies between two places, as `copy_file_range` does, a buffer at a time. Returns how much.
    pub(crate) fn copy(
        &self,
        (from, from_offset): (Id, u64),
        (to, to_offset): (Id, u64),
        len_bytes: u64,
        buffer: &mut [u8],
    ) -> Result<u64> {
        let mut done = 0;
        while done < len_bytes {
            let most = (len_bytes - done).min(buffer.len() as u64) as usize;
            let read = self.read(from, from_offset + done, &mut buffer[..most]);
            match read.and_then(|len| self.write(to, to_offset + done, &buffer[..len])) {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(len) => done += len as u64,
            }
        }
        Ok(done)
    }

    /// Reserves, zeroes or frees a range, as `fallocate` does.
    pub fn allocate(
        &self,
        id: Id,
        offset_bytes: u64,
        len_bytes: u64,
        mode: Allocate,
    ) -> Result<()> {
        let punches = mode.contains(Allocate::PUNCH_HOLE);
        require(len_bytes > 0, Errno::INVAL)?;
        require(!punches || mode == Allocate::PUNCH_HOLE | Allocate::KEEP_SIZE, Errno::OPNOTSUPP)?;
        let end = offset_bytes.saturating_add(len_bytes);
        require(punches || end <= MAX_FILE_BYTES, Errno::FBIG)?;
        if punches || mode.contains(Allocate::ZERO_RANGE) {
            let bytes = offset_bytes.min(MAX_FILE_BYTES)..end.min(MAX_FILE_BYTES);
            self.change_file(
                id,
                (Need::Relief, Arrival::Ordinary),
                |_| Effect::Alters,
                0,
                |file| {
                    file.contents()
                        .and_then(|(it, subfiles)| it.punch(subfiles, bytes.clone(), Need::Removal))
                },
            )?;
        }
        if punches {
            return Ok(());
        }
        // What cannot fit is refused before it has filled the array.
        // The first block is paid for even in an empty file.
        let more_bytes = len_bytes.saturating_sub(self.attr(id)?.used_blocks.max(1) * BLOCK);
        let class = self.array.objects().class_of(Inode::of(id).object())?;
        self.change(&[changeable(id)?], Need::Data, || {
            self.check_fits(class, more_bytes, SLACK_BYTES)
        })?;
        let step_bytes = RESERVED_SEGMENTS_A_STEP * self.array.members().sizing().segment_bytes();
        for start in (offset_bytes..end).step_by(step_bytes as usize) {
            let stop = end.min(start + step_bytes);
            let size_bytes = if stop < end || mode.contains(Allocate::KEEP_SIZE) { 0 } else { end };
            self.change_file(
                id,
                (Need::Data, Arrival::Ordinary),
                |_| Effect::Adds,
                size_bytes,
                |file| {
                    file.take_quota_to_fill(&(start..stop), Filling::Reserve)?;
                    file.contents().and_then(|(it, subfiles)| it.reserve(subfiles, start..stop))
                },
            )?;
        }
        Ok(())
    }

    /// The offset of the next data or hole, as `lseek` gives it.
    pub fn seek(&self, id: Id, offset_bytes: u64, what: Seek) -> Result<u64> {
        let (mut file, at) = self.view_file(id)?;
        let size_bytes = file.attr_at(at)?.size_bytes;
        require(offset_bytes < size_bytes, Errno::NXIO)?;
        let (contents, subfiles) = file.contents()?;
        match (
            contents
                .seek(subfiles, at, offset_bytes..size_bytes, what)?
                .filter(|&found| found < size_bytes),
            what,
        ) {
            (Some(found), _) => Ok(found),
            (None, Seek::Hole) => Ok(size_bytes),
            (None, Seek::Data) => Err(Errno::NXIO.into()),
        }
    }

    /// What `df` shows.
    pub fn capacity(&self) -> Capacity {
        self.array.space().refresh();
        self.array.space().capacity()
    }

    /// The same, with the room of deleted files that are held but not open. The kernel lets go of
    /// those only after `unlink` has returned.
    pub(super) fn capacity_soon(
        &self,
        class: StorageClass,
        is_open: impl Fn(Id) -> bool,
    ) -> Capacity {
        let members = self.array.members();
        let count = members.staying().len();
        let parity = members.parity();
        let room = |id: ObjectId| {
            let object = self.array.lock(id, Depth::Record).ok().filter(|it| !it.has_history());
            object.map_or(0, |it| Usage::of(&it.attr()).data_bytes(count, parity))
        };
        let mut doomed = self.array.holds().orphans();
        doomed.retain(|&id| !is_open(id.into()));
        self.array.space().refresh();
        let mut capacity = Capacity::default();
        // One that is ended between the two figures would be in both or in neither.
        for _ in 0..MAX_RECOUNTS {
            let before: u64 = doomed.iter().map(|&id| room(id)).sum();
            capacity = self.array.space().capacity_for(class);
            let after: u64 = doomed.iter().map(|&id| room(id)).sum();
            capacity.free_bytes = (capacity.free_bytes + after).min(capacity.total_bytes);
            if before == after {
                break;
            }
        }
        capacity
    }
}
