//! What one member is asked about an object, and how it answers. Runs on that member's thread.

use crate::block::{BLOCK, BLOCK_BYTES};
use crate::error::found;
use crate::format::header::{Header, MAX_STUFFED_BYTES};
use crate::format::record::{Hint, Link, Record};
use crate::members::Disk;
use crate::members::home::subfile_name;
use crate::types::Id;
use member_fs::{Access, Caching};
use std::io;

const MAX_GUESSED_BYTES: u64 = MAX_STUFFED_BYTES as u64 + BLOCK;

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
    Ok(Header::decode(
        &blocks.iter().map(|block| &block[..]).collect::<Vec<_>>().concat(),
        disk.stamp.array,
    ))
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
