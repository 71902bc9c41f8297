//! The bytes of one object: stuffed into its header while they are few, and otherwise striped.
//!
//! The length is an attribute and not known here. Bytes that were never written are zeros.

use super::striped::{Placing, Striped, blocks_of};
use super::{Cost, ReadPlan, Subfiles};
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::Result;
use crate::format::change::{Change, SpaceFact};
use crate::format::header::{Body, Root};
use crate::format::record::Record;
use crate::members::Lane;
use crate::members::space::Need;
use crate::types::{Kind, Seek, Slots};
use std::ops::Range;

/// What a header takes besides stuffed bytes, roughly.
const HEADER_BYTES: u64 = 256;

pub struct Contents {
    form: Form,
    /// The members that hold the header.
    pub homes: Slots,
    is_directory: bool,
    /// No header of it has been sealed yet.
    is_newborn: bool,
    /// How much the stuffed bytes have grown since the cost was last taken.
    grown_bytes: u64,
}

enum Form {
    /// With the rows that the next commit frees, if it was striped until now.
    Stuffed(Vec<u8>, Vec<SpaceFact>),
    Striped(Box<Striped>),
}

/// Copies blocks that begin at the block of `offset` into a buffer that begins at `offset`.
pub fn copy_out(blocks: &[Option<Block>], offset: u64, mut buffer: &mut [u8]) {
    let mut skip = (offset % BLOCK) as usize;
    for block in blocks {
        let (piece, rest) = buffer.split_at_mut((BLOCK_BYTES - skip).min(buffer.len()));
        piece.copy_from_slice(&block.as_ref().unwrap_or(Block::zeros())[skip..][..piece.len()]);
        buffer = rest;
        skip = 0;
    }
}

impl Contents {
    pub fn new(subfiles: Subfiles<'_>, kind: Kind, is_newborn: bool) -> Self {
        // What is emptied because its header is lost may have had any rows.
        let spaces = (!is_newborn).then_some(SpaceFact {
            members: Slots::ALL,
            rows: 1..1 << 40,
            reserved: false,
        });
        let form = Form::Stuffed(Vec::new(), Vec::from_iter(spaces));
        let is_directory = kind == Kind::Directory;
        let mut contents =
            Self { form, homes: Slots::NONE, is_directory, is_newborn, grown_bytes: HEADER_BYTES };
        contents.homes = contents.best_homes(subfiles);
        contents
    }

    pub fn stored(subfiles: Subfiles<'_>, record: &Record, body: Body) -> Self {
        let form = match body {
            Body::Stuffed(bytes) => Form::Stuffed(bytes, Vec::new()),
            Body::Striped(root) => {
                Form::Striped(Box::new(Striped::new(subfiles, root, record.attr.used_blocks)))
            }
        };
        Self {
            form,
            homes: record.homes,
            is_directory: record.attr.kind == Kind::Directory,
            is_newborn: false,
            grown_bytes: 0,
        }
    }

    pub fn placing(&self, need: Need) -> Placing {
        Placing { everywhere: self.is_directory, need }
    }

    pub fn striped(&mut self) -> Option<&mut Striped> {
        if let Form::Striped(striped) = &mut self.form { Some(striped) } else { None }
    }

    fn best_homes(&self, subfiles: Subfiles<'_>) -> Slots {
        let members = subfiles.members();
        match &self.form {
            _ if self.is_directory => members.staying(),
            Form::Stuffed(..) => members.choose_homes(subfiles.id),
            Form::Striped(_) => members.choose_homes(subfiles.id) | members.with_room(BLOCK),
        }
    }

    /// Moves the header to the members that suit the array's present shape.
    pub fn rehome(&mut self, subfiles: Subfiles<'_>, need: Need) -> Result<()> {
        let homes = self.best_homes(subfiles);
        subfiles.members().take_space_on(
            homes - self.homes,
            self.header_bytes().next_multiple_of(BLOCK),
            0,
            need,
        )?;
        let left = self.homes - homes;
        if let Some(striped) = self.striped().filter(|_| !left.is_empty()) {
            striped.spaces.push(SpaceFact { members: left, rows: 0..1, reserved: false });
        }
        self.homes = homes;
        Ok(())
    }

    pub fn header_bytes(&self) -> u64 {
        HEADER_BYTES + if let Form::Stuffed(bytes, _) = &self.form { bytes.len() as u64 } else { 0 }
    }

    pub fn used_blocks(&self) -> u64 {
        match &self.form {
            Form::Stuffed(bytes, _) => (bytes.len() as u64).div_ceil(BLOCK),
            Form::Striped(striped) => striped.used_blocks_now(),
        }
    }

    /// What the header adds to a commit that changes it.
    pub fn header_cost(&self) -> Cost {
        Cost::of_header(self.header_bytes())
    }

    /// What changes have added to the next commit since this was last asked.
    pub fn take_cost(&mut self) -> Cost {
        let mut cost = Cost::of_header(std::mem::take(&mut self.grown_bytes));
        cost += self.striped().map(|striped| std::mem::take(&mut striped.cost)).unwrap_or_default();
        cost
    }

    /// Fills the buffer if the bytes are at hand, and otherwise returns how to get them.
    pub fn plan(
        &mut self,
        subfiles: Subfiles<'_>,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<ReadPlan>> {
        match &mut self.form {
            Form::Striped(striped) => {
                striped.plan(subfiles, blocks_of(&(offset..offset + buffer.len() as u64))).map(Some)
            }
            Form::Stuffed(bytes, _) => {
                let held = &bytes[offset.min(bytes.len() as u64) as usize..];
                let (front, back) = buffer.split_at_mut(held.len().min(buffer.len()));
                front.copy_from_slice(&held[..front.len()]);
                back.fill(0);
                Ok(None)
            }
        }
    }

    pub fn read(&mut self, subfiles: Subfiles<'_>, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if let Some(mut plan) = self.plan(subfiles, offset, buffer)? {
            copy_out(&plan.run(subfiles, Lane::Urgent)?, offset, buffer);
        }
        Ok(())
    }

    pub fn seek(&mut self, subfiles: Subfiles<'_>, offset: u64, what: Seek) -> Result<Option<u64>> {
        Ok(match (&mut self.form, what) {
            (Form::Stuffed(bytes, _), Seek::Data) => {
                (offset < bytes.len() as u64).then_some(offset)
            }
            (Form::Stuffed(bytes, _), Seek::Hole) => {
                Some(offset.max((bytes.len() as u64).next_multiple_of(BLOCK)))
            }
            (Form::Striped(striped), _) => {
                striped.seek(subfiles, offset / BLOCK, what)?.map(|block| offset.max(block * BLOCK))
            }
        })
    }

    /// Makes room up to `end`, and returns the striped form if that is what it takes.
    fn grow(
        &mut self,
        subfiles: Subfiles<'_>,
        end: u64,
        need: Need,
    ) -> Result<Option<&mut Striped>> {
        let members = subfiles.members();
        let placing = self.placing(need);
        let Form::Stuffed(bytes, spaces) = &mut self.form else { return Ok(self.striped()) };
        let limit = members.sizing.stuffed_bytes as u64;
        if end <= limit {
            let rounded = |len: u64| (len + HEADER_BYTES).next_multiple_of(BLOCK);
            let more = rounded(end).saturating_sub(rounded(bytes.len() as u64));
            if members.take_space_on(self.homes, more, 0, need).is_err() {
                let homes =
                    if placing.everywhere { self.homes } else { members.choose_homes(subfiles.id) };
                members.take_space_on(homes, rounded(end), 0, need)?;
                self.homes = homes;
            }
            self.grown_bytes += end.saturating_sub(bytes.len() as u64);
            bytes.resize(bytes.len().max(end as usize), 0);
            return Ok(None);
        }
        let mut striped = Striped::new(subfiles, Root { end_row: 1, ..Root::default() }, 0);
        striped.spaces = spaces.clone();
        if !self.is_newborn {
            // A committed header may reach over these rows, however short it is by now.
            striped.spaces.push(SpaceFact {
                members: Slots::ALL,
                rows: 1..limit.div_ceil(BLOCK) + 1,
                reserved: false,
            });
        }
        striped.prepare(subfiles, 0..bytes.len() as u64, placing)?;
        striped.write(0, bytes, false);
        self.form = Form::Striped(Box::new(striped));
        self.rehome(subfiles, Need::Relief)?;
        Ok(self.striped())
    }

    /// Does all that can fail of writing these bytes, and changes nothing that a reader sees.
    pub fn prepare(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>, need: Need) -> Result<()> {
        let placing = self.placing(need);
        self.grow(subfiles, bytes.end, need)?
            .map_or(Ok(()), |striped| striped.prepare(subfiles, bytes, placing))
    }

    /// Writes bytes that were prepared for under the same hold of the lock.
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        match &mut self.form {
            Form::Stuffed(bytes, _) => bytes[offset as usize..][..data.len()].copy_from_slice(data),
            Form::Striped(striped) => striped.write(offset, data, false),
        }
    }

    pub fn reserve(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>) -> Result<()> {
        let placing = self.placing(Need::Data);
        self.grow(subfiles, bytes.end, Need::Data)?
            .map_or(Ok(()), |striped| striped.reserve(subfiles, bytes, placing))
    }

    pub fn punch(&mut self, subfiles: Subfiles<'_>, range: Range<u64>) -> Result<()> {
        match &mut self.form {
            Form::Striped(striped) => return striped.punch(subfiles, range),
            Form::Stuffed(bytes, _) if range.end >= bytes.len() as u64 => {
                bytes.truncate(range.start as usize)
            }
            Form::Stuffed(bytes, _) => bytes[range.start as usize..range.end as usize].fill(0),
        }
        Ok(())
    }

    /// Drops everything from `len` on. Emptying reads nothing, so it works however bad the damage.
    pub fn truncate(&mut self, subfiles: Subfiles<'_>, len: u64) -> Result<()> {
        let Some(striped) = self.striped().filter(|_| len == 0) else {
            return self.punch(subfiles, len..1 << 62);
        };
        let mut spaces = std::mem::take(&mut striped.spaces);
        let rows = 1..striped.rows.end_row();
        spaces.extend((!rows.is_empty()).then_some(SpaceFact {
            members: Slots::ALL,
            rows,
            reserved: false,
        }));
        self.form = Form::Stuffed(Vec::new(), spaces);
        subfiles.members().clear_damage(subfiles.id);
        self.rehome(subfiles, Need::Relief)
    }

    /// Adds the changes to `change`, and returns the body for the header and the last row in use.
    /// On an error nothing has changed.
    pub fn seal(
        &mut self,
        subfiles: Subfiles<'_>,
        change: &mut Change,
        commit: u64,
    ) -> Result<(Body, u64)> {
        let sealed = match &mut self.form {
            Form::Stuffed(bytes, spaces) => {
                for fact in spaces.drain(..) {
                    change.space(fact);
                }
                let ends_in_padding = if self.is_directory {
                    bytes.iter().rev().take_while(|&&byte| byte == 0).count()
                } else {
                    0
                };
                (Body::Stuffed(bytes[..bytes.len() - ends_in_padding].to_vec()), 0)
            }
            Form::Striped(striped) => {
                striped.complete_tables(subfiles)?;
                striped.seal(subfiles, change, commit);
                (Body::Striped(striped.stored_root()), striped.rows.end_row())
            }
        };
        self.is_newborn = false;
        Ok(sealed)
    }

    /// Lets go of clean segments until about `most_bytes` are left, and returns the weight then.
    pub fn slim(&mut self, most_bytes: usize) -> usize {
        let striped = match &mut self.form {
            Form::Stuffed(bytes, _) => return bytes.capacity(),
            Form::Striped(striped) => striped,
        };
        let each = striped.segments.values().next().map_or(0, |segment| segment.weight_bytes());
        if striped.segments.len() * each > most_bytes {
            let mut keep = false;
            striped.segments.retain(|number, _| {
                keep = !keep;
                keep || striped.dirty.contains_key(number)
            });
        }
        size_of::<Striped>()
            + striped.segments.len() * each
            + striped.tree.weight_bytes()
            + striped.rows.weight_bytes()
    }
}
