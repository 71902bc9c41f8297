//! The queries that one member answers about an object. They run on that member's thread.

use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::found;
use crate::format::header::{Header, MAX_HEADER_BYTES, MAX_STUFFED_BYTES};
use crate::format::record::{Hint, Link, Record};
use crate::members::home::subfile_name;
use crate::members::{Disk, Effort};
use crate::stripe::{MemberBlocks, read_in_disk_order};
use crate::types::ObjectId;
use member_fs::{Access, Caching, Extent, Handle, Kind, Stat};
use std::io;
use std::time::Duration;
use threads::Instant;

const MAX_GUESSED_BYTES: u64 = MAX_STUFFED_BYTES as u64 + BLOCK;
/// A subfile up to this long is read whole in a sweep, because that takes a fraction of the time of a seek.
const MAX_SHORT_BYTES: u64 = 384 << 10;
/// A sweep stops after this long, so that a slow member does not delay the end of the job.
const MAX_SWEEP: Duration = Duration::from_secs(4);

/// What one member has of an object.
#[derive(Default)]
pub struct Answer {
    /// The subfile's inode number and length, if they were asked for and it exists.
    pub(super) subfile: Option<(u64, u64)>,
    pub(super) record: Option<(Record, Link)>,
    pub(super) header: Option<Header>,
    /// Some of the answer is missing, because the member gave an I/O error or skipped a block that is slow to read.
    pub(super) has_erred: bool,
}

/// The blocks of a header, with `None` for each block that could not be read.
pub type HeaderBlocks = Vec<Option<Block>>;

#[derive(Clone, Copy)]
pub enum Query {
    Record,
    /// The record and the header. The number is an estimate of the header's length in bytes.
    Header(u64),
    /// The record, the header, and the subfile's inode number and length. The subfile is looked up afresh by name.
    Everything(Caching),
}

/// Reads an object's record and subfile link without opening the subfile. The link is dropped unless it leads back to
/// this very subfile: on a member that was copied, it may lead to the original, which is a different array by now.
pub fn peek(disk: &Disk, id: ObjectId) -> io::Result<Option<(Record, Link)>> {
    let Some((record, link)) = record_by_name(disk, id)? else { return Ok(None) };
    let stat =
        disk.shelf(id, Access::Read).and_then(|it| disk.io()?.stat_at(&it, &subfile_name(id)));
    let is_own = found(stat)?.is_some_and(|stat| link.leads_to(disk.slot(), stat.inode));
    Ok(Some((record, if is_own { link } else { Link::default() })))
}

pub fn record_by_name(disk: &Disk, id: ObjectId) -> io::Result<Option<(Record, Link)>> {
    let Some(shelf) = found(disk.shelf(id, Access::Read))? else { return Ok(None) };
    let bytes = found(disk.io()?.record_at(&shelf, &subfile_name(id)))?.flatten();
    Ok(bytes.and_then(|bytes| own_record(disk, id, &bytes)))
}

fn own_record(disk: &Disk, id: ObjectId, bytes: &[u8]) -> Option<(Record, Link)> {
    Record::decode(bytes, disk.stamp()).filter(|(record, _)| record.attr.object_id() == id)
}

/// Reads a header's blocks, starting with `guess_bytes` and reading more if the first block gives a greater length. If
/// the first block is unreadable and the effort is `Utmost`, reads as many blocks as a header can have.
fn header_blocks(
    disk: &Disk,
    subfile: (ObjectId, &Handle),
    guess_bytes: u64,
    (caching, effort): (Caching, Effort),
) -> io::Result<HeaderBlocks> {
    let read = |rows| {
        let reads = disk.read_rows(subfile, rows, caching, effort)?;
        io::Result::Ok(reads.iter().map(|read| read.block().cloned()).collect::<HeaderBlocks>())
    };
    let mut blocks = read(0..guess_bytes.div_ceil(BLOCK).max(1))?;
    let count = match &blocks[0] {
        Some(first) => Header::len(first).unwrap_or(0).div_ceil(BLOCK_BYTES),
        None if effort == Effort::Utmost => MAX_HEADER_BYTES.div_ceil(BLOCK_BYTES),
        None => 1,
    };
    if count > blocks.len() {
        blocks.extend(read(blocks.len() as u64..count as u64)?);
    }
    blocks.truncate(count);
    Ok(blocks)
}

/// Whether a file begins with a header of this array. This identifies a subfile that has lost its record.
pub fn has_header(disk: &Disk, file: &Handle) -> io::Result<bool> {
    let blocks = header_blocks(disk, (ObjectId(0), file), 0, (Caching::Keep, Effort::Utmost))?;
    Ok(join_header(disk.stamp().array, &[&blocks]).is_some())
}

/// Assembles a header, taking each block from the first copy that has it. Returns `None` if a block is missing, or if
/// the header's checksum shows that the blocks do not belong together.
pub fn join_header(array: u128, copies: &[&HeaderBlocks]) -> Option<Header> {
    let block = |row: usize| copies.iter().find_map(|blocks| blocks.get(row)?.as_ref());
    let count = Header::len(block(0)?)?.div_ceil(BLOCK_BYTES);
    let blocks: Vec<_> =
        (0..count).map(|row| block(row).map(|it| &it[..])).collect::<Option<_>>()?;
    Header::decode(&blocks.concat(), array)
}

/// All that can be read of a subfile's record and header, however long that takes.
pub fn answer_in_full(
    disk: &Disk,
    id: ObjectId,
    file: &Handle,
) -> io::Result<(Option<Record>, HeaderBlocks)> {
    let bytes = disk.unless_unreadable(|| disk.io()?.record(file))?.flatten();
    let record = bytes.and_then(|bytes| own_record(disk, id, &bytes)).map(|it| it.0);
    Ok((record, header_blocks(disk, (id, file), 0, (Caching::Bypass, Effort::Utmost))?))
}

pub fn answer(disk: &Disk, id: ObjectId, hint: Option<Hint>, query: Query) -> io::Result<Answer> {
    if let Query::Everything(_) = query {
        disk.forget(id);
    }
    let Some(file) = found(disk.subfile(id, hint))? else {
        return disk.check().map(|()| Answer::default());
    };
    let record = disk.io()?.record(&file)?.and_then(|bytes| own_record(disk, id, &bytes));
    let read = |guess_bytes, caching| {
        header_blocks(disk, (id, &file), guess_bytes, (caching, Effort::Sparing))
    };
    let (subfile, blocks) = match query {
        Query::Record => (None, Vec::new()),
        Query::Header(bytes) => (None, read(bytes, Caching::Keep)?),
        Query::Everything(caching) => {
            let stat = disk.io()?.stat(&file)?;
            // A subfile this short is probably all header, so read it whole in one request.
            let guess_bytes =
                if stat.len_bytes <= MAX_GUESSED_BYTES { stat.len_bytes } else { BLOCK };
            let blocks = (stat.len_bytes > 0).then(|| read(guess_bytes, caching));
            (Some((stat.inode, stat.len_bytes)), blocks.transpose()?.unwrap_or_default())
        }
    };
    let header = join_header(disk.stamp().array, &[&blocks])
        .filter(|header| header.record.attr.object_id() == id);
    Ok(Answer { subfile, record, header, has_erred: blocks.iter().any(Option::is_none) })
}

/// Answers [`Query::Everything`] for many objects in one sweep over the disk, bypassing the host's cache. Also returns
/// the other blocks of the short subfiles. Skips the objects that do not fit in `memory_bytes`, and stops early after
/// `MAX_SWEEP` or when a program's read-ahead is waiting.
pub fn answer_many(
    disk: &Disk,
    ids: &[ObjectId],
    mut memory_bytes: u64,
) -> io::Result<(Vec<(ObjectId, Answer)>, MemberBlocks)> {
    let until = Instant::now() + MAX_SWEEP;
    let may_go_on = || Instant::now() < until && !disk.has_bulk_waiting();
    let (mut answers, mut extents) = (Vec::new(), Vec::new());
    if let Some(&first) = ids.first() {
        disk.forget(first);
    }
    for &id in ids.iter().take_while(|_| may_go_on()) {
        let stat = |shelf| disk.io()?.stat_at(&shelf, &subfile_name(id));
        let Some(stat) = found(disk.shelf(id, Access::Read).and_then(stat))? else {
            answers.push((id, Answer::default()));
            continue;
        };
        let own = first_extents(disk, id, stat)?;
        let bytes: u64 =
            own.iter().map(|it| it.bytes.end.next_multiple_of(BLOCK) - it.bytes.start).sum();
        if stat.kind == Kind::File && bytes <= memory_bytes {
            memory_bytes -= bytes;
            extents.extend(own.into_iter().map(|extent| (id, extent)));
            let subfile = Some((stat.inode, stat.len_bytes));
            answers.push((
                id,
                Answer { subfile, record: record_by_name(disk, id)?, ..Answer::default() },
            ));
        }
    }
    let mut blocks = read_in_disk_order(disk, extents, may_go_on)?;
    answers.retain_mut(|(id, answer)| {
        answer.subfile.is_none_or(|(_, len_bytes)| len_bytes == 0) || {
            answer.header = take_header(disk, *id, &mut blocks);
            answer.header.is_some()
        }
    });
    disk.check().map(|()| (answers, blocks))
}

/// The disk extents to read in a sweep: all of a short subfile, or the first block of a long one. If the store cannot
/// tell where they lie, the inode number stands in for the disk address.
fn first_extents(disk: &Disk, id: ObjectId, stat: Stat) -> io::Result<Vec<Extent>> {
    if stat.kind != Kind::File || stat.len_bytes == 0 {
        return Ok(Vec::new());
    }
    disk.close_subfile(id);
    let Some(file) = found(disk.subfile(id, None))? else { return Ok(Vec::new()) };
    let end = if stat.len_bytes <= MAX_SHORT_BYTES { stat.len_bytes } else { BLOCK };
    let guess = || vec![Extent { bytes: 0..end, address_bytes: stat.inode }];
    let mut extents = disk.io()?.extents(&file, end).unwrap_or_else(guess);
    for extent in &mut extents {
        extent.bytes.end = extent.bytes.end.min(end);
    }
    Ok(extents)
}

fn take_header(disk: &Disk, id: ObjectId, blocks: &mut MemberBlocks) -> Option<Header> {
    let count = Header::len(blocks.row(id, 0)?.block()?)?.div_ceil(BLOCK_BYTES) as u64;
    let blocks = (0..count).map(|row| blocks.row(id, row)?.block().cloned()).collect();
    join_header(disk.stamp().array, &[&blocks])
        .filter(|header| header.record.attr.object_id() == id)
}
