//! What one member is asked about an object, and how it answers. Runs on that member's thread.

use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::found;
use crate::format::header::{Header, MAX_STUFFED_BYTES};
use crate::format::record::{Hint, Link, Record};
use crate::members::Disk;
use crate::members::home::subfile_name;
use crate::stripe::{MemberBlocks, read_in_disk_order};
use crate::types::Id;
use member_fs::{Access, Caching, Extent, Kind, Stat};
use std::io;
use std::time::Duration;
use threads::Instant;

const MAX_GUESSED_BYTES: u64 = MAX_STUFFED_BYTES as u64 + BLOCK;
/// A disk passes over a subfile of this length in a fraction of a seek.
const MAX_SHORT_BYTES: u64 = 384 << 10;
/// A slow member gives up a sweep, for which the end of its job would have to wait.
const MAX_SWEEP: Duration = Duration::from_secs(4);

/// What one member has of an object.
#[derive(Default)]
pub struct Answer {
    /// The subfile's inode number and length, if they were asked for and it exists.
    pub subfile: Option<(u64, u64)>,
    pub record: Option<(Record, Link)>,
    pub header: Option<Header>,
}

#[derive(Clone, Copy)]
pub enum Query {
    Record,
    /// With about how long it is.
    Header(u64),
    /// Both, with the subfile found by name.
    Everything(Caching),
}

/// A record from the inode alone. Its link is dropped unless it leads back to this subfile, since
/// on a copied member it may lead to the original, which is another array by now.
pub fn peek(disk: &Disk, id: Id) -> io::Result<Option<(Record, Link)>> {
    let Some((record, link)) = record_by_name(disk, id)? else { return Ok(None) };
    let stat =
        disk.shelf(id, Access::Read).and_then(|it| disk.io()?.stat_at(&it, &subfile_name(id)));
    let is_own = found(stat)?.is_some_and(|stat| link.leads_to(disk.stamp.slot, stat.inode));
    Ok(Some((record, if is_own { link } else { Link::default() })))
}

pub fn record_by_name(disk: &Disk, id: Id) -> io::Result<Option<(Record, Link)>> {
    let Some(shelf) = found(disk.shelf(id, Access::Read))? else { return Ok(None) };
    let bytes = found(disk.io()?.record_at(&shelf, &subfile_name(id)))?.flatten();
    Ok(bytes.and_then(|bytes| own_record(disk, id, &bytes)))
}

fn own_record(disk: &Disk, id: Id, bytes: &[u8]) -> Option<(Record, Link)> {
    Record::decode(bytes, disk.stamp).filter(|(record, _)| record.attr.id == id)
}

pub fn read_header(
    disk: &Disk,
    file: &member_fs::Handle,
    guess_bytes: u64,
    caching: Caching,
) -> io::Result<Option<Header>> {
    let mut blocks = disk.read(file, 0, guess_bytes.div_ceil(BLOCK).max(1) as usize, caching)?;
    let Some(len) = Header::len(&blocks[0]) else { return Ok(None) };
    if len > blocks.len() * BLOCK_BYTES {
        blocks.extend(disk.read(
            file,
            blocks.len() as u64,
            len.div_ceil(BLOCK_BYTES) - blocks.len(),
            caching,
        )?);
    }
    Ok(decode_header(disk, &blocks))
}

pub fn answer(disk: &Disk, id: Id, hint: Option<Hint>, query: Query) -> io::Result<Answer> {
    if let Query::Everything(_) = query {
        disk.forget(id);
    }
    let Some(file) = found(disk.subfile(id, hint))? else {
        return disk.check().map(|()| Answer::default());
    };
    let record = disk.io()?.record(&file)?.and_then(|bytes| own_record(disk, id, &bytes));
    let (subfile, header) = match query {
        Query::Record => (None, None),
        Query::Header(bytes) => (None, read_header(disk, &file, bytes, Caching::Keep)?),
        Query::Everything(caching) => {
            let stat = disk.io()?.stat(&file)?;
            // A subfile this short is all header, and one read gets it.
            let guess_bytes =
                if stat.len_bytes <= MAX_GUESSED_BYTES { stat.len_bytes } else { BLOCK };
            let header =
                (stat.len_bytes > 0).then(|| read_header(disk, &file, guess_bytes, caching));
            (Some((stat.inode, stat.len_bytes)), header.transpose()?.flatten())
        }
    };
    Ok(Answer { subfile, record, header: header.filter(|header| header.record.attr.id == id) })
}

/// Answers [`Query::Everything`] for many objects from the disk itself, in one sweep over it, and
/// returns the rest of their short subfiles too. Leaves out those that do not fit in `room_bytes`,
/// and stops when it has taken long or a program's read-ahead waits.
pub fn answer_many(
    disk: &Disk,
    ids: &[Id],
    mut room_bytes: u64,
) -> io::Result<(Vec<(Id, Answer)>, MemberBlocks)> {
    let until = Instant::now() + MAX_SWEEP;
    let may_go_on = || Instant::now() < until && !disk.queue.has_bulk_waiting();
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
        if stat.kind == Kind::File && bytes <= room_bytes {
            room_bytes -= bytes;
            extents.extend(own.into_iter().map(|extent| (id, extent)));
            let subfile = Some((stat.inode, stat.len_bytes));
            answers.push((id, Answer { subfile, record: record_by_name(disk, id)?, header: None }));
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

/// All of a short subfile, and the header of a long one. If the store cannot tell where they lie,
/// the order of inodes is the best guess.
fn first_extents(disk: &Disk, id: Id, stat: Stat) -> io::Result<Vec<Extent>> {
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

fn take_header(disk: &Disk, id: Id, blocks: &mut MemberBlocks) -> Option<Header> {
    let count = Header::len(blocks.get(&(id, 0))?)?.div_ceil(BLOCK_BYTES) as u64;
    let blocks: Vec<_> = (0..count).map(|row| blocks.remove(&(id, row))).collect::<Option<_>>()?;
    decode_header(disk, &blocks).filter(|header| header.record.attr.id == id)
}

fn decode_header(disk: &Disk, blocks: &[Block]) -> Option<Header> {
    let bytes = blocks.iter().map(|block| &block[..]).collect::<Vec<_>>().concat();
    Header::decode(&bytes, disk.stamp.array)
}
