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
/// The free space that `df` shows may be this much less than what really fits.
const SLACK_BYTES: u64 = 1 << 20;
/// A write that ends within this many bytes of the file's start counts as a write to a short file.
const SHORT_FILE_BYTES: u64 = 256 << 10;
/// How often `capacity_soon` tries to get figures that agree with each other.
const MAX_RECOUNTS: usize = 4;
/// How many segments `allocate` preallocates in one transaction.
const PREALLOCATED_SEGMENTS_A_STEP: u64 = 16;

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

    /// Confirms that the copy of a file in memory is the latest on the members, and returns its attributes. Calling
    /// this is optional, because reads and writes make the same check.
    pub fn open_file(&self, id: Id) -> Result<Attr> {
        self.header_ahead.follow(&self.prefetcher, Inode::of(id).object(), Wanted::Contents);
        let (mut file, at) = self.view(id, Depth::ConfirmedOrRecord)?;
        self.array.committer().relink(&mut file);
        Ok(Attr { id, ..file.attr_at(at)? })
    }

    /// Reads into `buffer`, and returns the number of bytes read. The count is short only at the end of the file.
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
            // Read-ahead may be bringing the checksums along with the data.
            self.prefetcher.await_bytes(own, &(offset_bytes..offset_bytes.saturating_add(1)));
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
        // The read without the lock failed: either a block is bad, or a writer replaced it meanwhile. Read again with
        // the file locked, since only then can the two cases be told apart.
        let (mut file, at) = self.view_file(id)?;
        let len =
            file.attr_at(at)?.size_bytes.saturating_sub(offset_bytes).min(len as u64) as usize;
        let (contents, subfiles) = file.contents()?;
        contents.read(subfiles, at, offset_bytes, &mut buffer[..len]).map(|()| len)
    }

    /// Runs `edit` on a file's contents in one transaction, updates its times, and extends it to `end` if it is
    /// shorter. Returns the file's length if old blocks had to be copied for a snapshot, and otherwise `None`.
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
            let touch = if arrival == Arrival::Ordinary { Touch::Visible } else { Touch::Written };
            let transaction = self.array.begin(&mut [&mut file], touch)?;
            edit(&mut file)?;
            let attr = file.attr_mut();
            attr.size_bytes = attr.size_bytes.max(end);
            attr.mtime = transaction.now();
            attr.ctime = transaction.now();
            let size_bytes = attr.size_bytes;
            Ok(file.contents()?.0.take_has_copied().then_some(size_bytes))
        })
    }

    /// Writes `data`, and returns the number of bytes written. The count is short only if writing the rest would fail.
    pub fn write(&self, id: Id, offset_bytes: u64, data: &[u8]) -> Result<usize> {
        self.write_as(id, offset_bytes, data, Effect::Alters)
    }

    /// Like `write`, but `within` is the `Effect` that writing before the end of the file counts as. With
    /// `Effect::Adds`, such a write is allowed even in an append-only file.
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
                Arrival::NextSegment(changeable(id)?)
            } else if end <= SHORT_FILE_BYTES {
                Arrival::ShortFile
            } else {
                Arrival::LongFile(changeable(id)?)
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
                // The write had to read the old blocks to copy them for a snapshot, so read ahead as for a reader.
                Ok(Some(size_bytes)) => {
                    _ = self.read_ahead.follow(
                        &self.prefetcher,
                        changeable(id)?.into(),
                        bytes,
                        size_bytes,
                    )
                }
                Ok(None) => {}
                // A smaller piece may still fit in what is left of the quota.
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

    /// Copies bytes from one file and offset to another through `buffer`, as `copy_file_range` does. Returns the number
    /// of bytes copied.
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

    /// Preallocates, zeroes or frees a range, as `fallocate` does.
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
        // Refuse a request that cannot fit now, before its first steps have filled the array. The first block is left
        // out of the count, because even an empty file is charged for one block.
        let more_bytes = len_bytes.saturating_sub(self.attr(id)?.used_blocks.max(1) * BLOCK);
        let class = self.array.objects().class_of(Inode::of(id).object())?;
        self.change(&[changeable(id)?], Need::Data, || {
            self.check_fits(class, more_bytes, SLACK_BYTES)
        })?;
        let step_bytes =
            PREALLOCATED_SEGMENTS_A_STEP * self.array.members().sizing().segment_bytes();
        for start in (offset_bytes..end).step_by(step_bytes as usize) {
            let stop = end.min(start + step_bytes);
            let size_bytes = if stop < end || mode.contains(Allocate::KEEP_SIZE) { 0 } else { end };
            self.change_file(
                id,
                (Need::Data, Arrival::Ordinary),
                |_| Effect::Adds,
                size_bytes,
                |file| {
                    file.take_quota_to_fill(&(start..stop), Filling::Preallocate)?;
                    file.contents().and_then(|(it, subfiles)| it.preallocate(subfiles, start..stop))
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

    /// The array's total and free space, as `df` shows them.
    pub fn capacity(&self) -> Capacity {
        self.array.space().refresh();
        self.array.space().capacity()
    }

    /// Like `capacity`, but for objects of the storage class `class`, and counts as free the space of deleted files
    /// that are still held but not open. The kernel drops its hold on such a file only after `unlink` has returned, so
    /// a `df` right after `rm` would otherwise miss that space.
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
        // A file that is freed between reading its size and reading the free space would be counted twice or not at
        // all. So read the sizes before and after, and try again if they differ.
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
