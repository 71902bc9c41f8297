//! Asks members for their record and header of an object, picks the right version, and repairs
//! the others.

use crate::block::{BLOCK, BLOCK_BYTES};
use crate::error::{Result, found};
use crate::format::header::{Body, Header};
use crate::format::record::{Link, Record};
use crate::members::home::subfile_name;
use crate::members::{Disk, Lane, Members};
use crate::words::{Id, Slot, Slots};
use member_fs::{Access, Caching};
use std::io;
use std::sync::Arc;

/// What one member has of an object.
#[derive(Default)]
pub struct Answer {
    /// The subfile's inode number and length, if they were asked for and it exists.
    pub subfile: Option<(u64, u64)>,
    pub record: Option<(Record, Link)>,
    pub header: Option<Header>,
}

#[derive(Clone, Copy)]
pub enum Question {
    Record,
    /// With about how long it is.
    Header(u64),
    /// Both, with the subfile found by name and read from the disk itself.
    Everything,
}

/// A record from the inode alone. Its link is dropped unless it leads back to this subfile, since
/// on a copied member it may lead to the original, which is another array by now.
pub fn peek(disk: &Disk, id: Id) -> io::Result<Option<(Record, Link)>> {
    let Some(shelf) = found(disk.shelf(id, Access::Read))? else { return Ok(None) };
    let name = subfile_name(id);
    let bytes = found(disk.io()?.record_at(&shelf, &name))?.flatten();
    let Some((record, link)) = bytes.and_then(|bytes| own_record(disk, id, &bytes)) else {
        return Ok(None);
    };
    let is_own = found(disk.io()?.stat_at(&shelf, &name))?
        .is_some_and(|stat| link.leads_to(disk.stamp.slot, stat.inode));
    Ok(Some((record, if is_own { link } else { Link::default() })))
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

pub fn answer(disk: &Disk, id: Id, inode: Option<u64>, question: Question) -> io::Result<Answer> {
    if let Question::Everything = question {
        disk.forget(id);
    }
    let Some(file) = found(disk.subfile(id, inode))? else {
        return disk.check().map(|()| Answer::default());
    };
    let record = disk.io()?.record(&file)?.and_then(|bytes| own_record(disk, id, &bytes));
    let (subfile, header) = match question {
        Question::Record => (None, None),
        Question::Header(bytes) => (None, read_header(disk, &file, bytes, Caching::Keep)?),
        Question::Everything => {
            let stat = disk.io()?.stat(&file)?;
            let header =
                (stat.len_bytes > 0).then(|| read_header(disk, &file, BLOCK, Caching::Keep));
            (Some((stat.inode, stat.len_bytes)), header.transpose()?.flatten())
        }
    };
    Ok(Answer { subfile, record, header: header.filter(|header| header.record.attr.id == id) })
}

/// What all members that can be reached have of an object.
pub struct Survey {
    id: Id,
    answers: Vec<(Slot, Answer)>,
}

#[allow(clippy::large_enum_variant)] // Returned and taken apart at once.
pub enum Finding {
    /// The latest version. The header is missing if no good copy of it is left.
    Exists(Record, Option<Header>),
    /// No member that would have it does.
    Gone,
    /// Nobody who would know has anything readable.
    Unknown,
}

impl Survey {
    /// Slow members, unless `awaited`, are left out if M+1 others answer with a header among them.
    pub fn take(members: &Members, id: Id, awaited: Slots) -> Result<Self> {
        let start = |slot| {
            members
                .start(slot, Lane::Urgent, move |disk| answer(disk, id, None, Question::Everything))
        };
        let (mut tickets, mut answers): (Vec<_>, Vec<(Slot, Answer)>) =
            (members.attached().iter().map(start).collect(), Vec::new());
        for patient in [false, true] {
            let current = members.current_for(id);
            let witnesses =
                answers.iter().filter(|(slot, it)| current.has(*slot) && it.record.is_some());
            if witnesses.count() > members.tolerance()
                && answers.iter().any(|(_, it)| it.header.is_some())
            {
                break;
            }
            for ticket in std::mem::take(&mut tickets) {
                let slot = ticket.slot;
                match members.wait(ticket, patient || awaited.has(slot)) {
                    Ok(Ok(answer)) => answers.push((slot, answer)),
                    Ok(Err(error)) if error.is_shortage() => return Err(error),
                    // It is there and unreadable, which is not the same as absent.
                    Ok(Err(_)) if members.attached().has(slot) => {
                        answers.push((slot, Answer { subfile: Some((0, 0)), ..Answer::default() }))
                    }
                    Ok(Err(_)) => {}
                    Err(ticket) => tickets.push(ticket),
                }
            }
        }
        Ok(Self { id, answers })
    }

    pub fn finding(&self, members: &Members) -> Finding {
        let trusted = members.current_for(self.id) | members.sound();
        let versions = |answer: &Answer| {
            [answer.record.as_ref().map(|it| it.0), answer.header.as_ref().map(|it| it.record)]
        };
        let of =
            |slots: Slots| self.answers.iter().filter(move |it| slots.has(it.0)).map(|it| &it.1);
        if of(trusted).flat_map(versions).flatten().next().is_none() {
            let is_absent = of(members.current_for(self.id)).count() > 0
                && of(trusted).all(|it| it.subfile.is_none());
            return if is_absent { Finding::Gone } else { Finding::Unknown };
        }
        // A record can be ahead of the header of the same commit, by an access time.
        let from_records = of(Slots::ALL)
            .filter_map(|it| versions(it)[0])
            .max_by_key(|it| (it.commit, it.attr.atime));
        let header =
            of(Slots::ALL).filter_map(|it| it.header.as_ref()).max_by_key(|it| it.record.commit);
        let latest = header
            .map(|header| header.record)
            .into_iter()
            .chain(from_records)
            .max_by_key(|it| it.commit);
        latest.map_or(Finding::Unknown, |latest| {
            Finding::Exists(latest, header.filter(|it| it.record.commit == latest.commit).cloned())
        })
    }

    pub fn link(&self) -> Link {
        let mut link = Link::default();
        self.answers
            .iter()
            .for_each(|(slot, it)| link.set(*slot, it.subfile.map_or(0, |subfile| subfile.0)));
        link
    }

    pub fn holders(&self) -> Slots {
        self.answers.iter().filter(|it| it.1.subfile.is_some()).map(|it| it.0).collect()
    }

    pub fn answered(&self) -> Slots {
        self.answers.iter().map(|it| it.0).collect()
    }

    pub fn has_wrong_link(&self) -> bool {
        let mut inodes = self.answers.iter().filter_map(|(slot, it)| Some((*slot, it.subfile?.0)));
        let links = || self.answers.iter().filter_map(|it| it.1.record.as_ref());
        inodes.any(|(slot, inode)| links().any(|(_, link)| !link.leads_to(slot, inode)))
    }

    /// Whether a member that should be current has an intact record of an older version.
    pub fn has_old_copy(&self, members: &Members, latest: &Record) -> bool {
        let current = members.current_for(self.id);
        self.answers.iter().any(|(slot, it)| {
            current.has(*slot) && it.record.as_ref().is_some_and(|it| it.0.commit < latest.commit)
        })
    }

    /// The members whose record or header is wrong.
    pub fn wrong(&self, header: &Header) -> Slots {
        let commit = header.record.commit;
        let is_wrong = |(slot, it): &&(Slot, Answer)| {
            let is_home = header.record.homes.has(*slot);
            it.record.as_ref().is_none_or(|it| it.0.commit != commit)
                || is_home && it.header.as_ref().is_none_or(|it| it.record.commit != commit)
        };
        self.answers.iter().filter(is_wrong).map(|it| it.0).collect()
    }

    /// The members whose subfile is too long. That is no fault of theirs: a crashed stream does it.
    pub fn too_long(&self, header: &Header, array: u128) -> Slots {
        let len = header.encode(array).len();
        let is_too_long = |(slot, it): &&(Slot, Answer)| {
            let limit = limit_bytes(header, if header.record.homes.has(*slot) { len } else { 0 });
            it.subfile.is_some_and(|subfile| subfile.1 > limit)
        };
        self.answers.iter().filter(is_too_long).map(|it| it.0).collect()
    }

    /// Rewrites record and header on these members, past the log. Returns whether it did on all.
    pub fn repair(&self, members: &Members, slots: Slots, record: Record, header: &Header) -> bool {
        let (header, link) = (Arc::new(header.clone()), self.link());
        let results = members.each(slots & members.writers(), Lane::Write, move |disk| {
            let (slot, file) = (disk.stamp.slot, disk.writable_subfile(record.attr.id)?);
            let bytes =
                if record.homes.has(slot) { header.encode(disk.stamp.array) } else { Vec::new() };
            let (stat, limit, mut link) =
                (disk.io()?.stat(&file)?, limit_bytes(&header, bytes.len()), link.clone());
            disk.write(&file, 0, [&bytes[..]], Caching::Keep)?;
            if stat.len_bytes > limit {
                disk.io()?.set_len(&file, limit)?;
            }
            link.set(slot, stat.inode);
            disk.io()?.set_record(&file, &record.encode(&link, disk.stamp))
        });
        results.iter().filter(|it| it.1.is_ok()).count() == slots.len()
    }
}

fn limit_bytes(header: &Header, header_bytes: usize) -> u64 {
    let end_row = if let Body::Striped(root) = &header.body { root.end_row } else { 0 };
    (end_row * BLOCK).max(header_bytes as u64)
}
