//! The send stream, which `send` writes and `receive` reads. It is a series of items that each state a fact about a
//! tree.
//!
//! Each item is in an envelope that also holds the checksum of the previous envelope. So a reader notices if an item is
//! changed, dropped, repeated or taken from another send stream.

use super::header::{
    MAX_XATTR_BYTES, MAX_XATTR_BYTES_IN_ALL, XattrMap, decode_xattrs, encode_xattrs,
};
use super::record::Record;
use super::volume_entry::{read_limits, write_limits};
use super::wire::{Reader, Writer, envelope_len, is_name, require};
use crate::status::VolumeLimits;
use crate::types::{Attr, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Slots, Time, check_xattr_name};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;

const MAGIC: &[u8; 4] = b"vafT";
pub const STREAM_VERSION: u64 = 1;
pub const MAX_DATA_BYTES: usize = 1 << 20;
const MAX_ITEM_BYTES: usize = MAX_DATA_BYTES + 4096;

/// Identifies a snapshot in every array that has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub uuid: u128,
    pub name: String,
    pub time: Time,
}

/// Identifies an object in every array that has it: the array in which it was created, and its id there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GlobalId {
    pub array: u64,
    pub id: u64,
}

/// Marks a send stream as part of a bundle: several send streams in a row, one for each volume.
#[derive(Clone, Debug, PartialEq)]
pub struct Bundled {
    /// The position of this send stream in the bundle, from 0.
    pub index: u64,
    pub count: u64,
    pub path: String,
    pub limits: VolumeLimits,
}

/// One item of a send stream. `I` is the type of its object ids, which is `GlobalId` in the encoded form.
#[derive(Clone, Debug, PartialEq)]
pub enum Item<I> {
    Begin {
        label: Label,
        base: Option<Label>,
        bundled: Option<Bundled>,
    },
    /// Gives an object these attributes. The `Data` and `Hole` items after it are of this object.
    Object {
        id: I,
        is_new: bool,
        attr: Attr,
        xattrs: XattrMap,
    },
    Data {
        offset_bytes: u64,
        bytes: Vec<u8>,
    },
    Hole(Range<u64>),
    /// The object has no name left.
    Gone(I),
    Name {
        dir: I,
        name: Box<[u8]>,
        target: Option<(I, Kind)>,
    },
    End,
}

/// Why the next item could not be read.
#[derive(Debug)]
pub enum Flaw {
    Io(io::Error),
    /// The input is not a send stream at all.
    Foreign,
    Version(u64),
    Cut,
    Damaged,
}

/// Whether `name` is a valid name for a snapshot.
pub fn is_label_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES && is_name(name.as_bytes()) && !name.chars().any(char::is_control)
}

impl Label {
    pub fn write(&self, out: &mut Writer) {
        out.raw(&self.uuid.to_le_bytes()).bytes(self.name.as_bytes()).time(self.time, 0);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        let uuid = u128::from_le_bytes(from.array()?);
        let name = from.text().filter(|name| is_label_name(name))?;
        Some(Self { uuid, name, time: from.time(0)? })
    }
}

impl GlobalId {
    /// The root directory of the tree that is being sent.
    pub const ROOT: Self = Self { array: 0, id: 1 };

    pub fn write(self, out: &mut Writer) {
        out.word(self.array).number(self.id);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self { array: from.word()?, id: from.counter()? })
    }
}

impl<I> Item<I> {
    /// Converts the item to another type of id, by passing each of its ids through `each`.
    pub fn translate<J, E>(self, mut each: impl FnMut(I) -> Result<J, E>) -> Result<Item<J>, E> {
        Ok(match self {
            Self::Begin { label, base, bundled } => Item::Begin { label, base, bundled },
            Self::Object { id, is_new, attr, xattrs } => {
                Item::Object { id: each(id)?, is_new, attr, xattrs }
            }
            Self::Data { offset_bytes, bytes } => Item::Data { offset_bytes, bytes },
            Self::Hole(bytes) => Item::Hole(bytes),
            Self::Gone(id) => Item::Gone(each(id)?),
            Self::Name { dir, name, target } => {
                let dir = each(dir)?;
                let target = target.map(|(id, kind)| Ok((each(id)?, kind))).transpose()?;
                Item::Name { dir, name, target }
            }
            Self::End => Item::End,
        })
    }
}

impl Item<GlobalId> {
    fn write(&self, out: &mut Writer) {
        match self {
            Self::Begin { label, base, bundled } => {
                label.write(out.number(0_u8).number(STREAM_VERSION));
                out.optional(base.as_ref(), |out, base| base.write(out));
                if let Some(Bundled { index, count, path, limits }) = bundled {
                    write_limits(out.number(*index).number(*count).bytes(path.as_bytes()), limits);
                }
            }
            Self::Object { id, is_new, attr, xattrs } => {
                id.write(out.number(1_u8));
                Record::new(*attr, 0, Slots::NONE).write_attributes(out.number(*is_new));
                out.raw(&encode_xattrs(xattrs));
            }
            Self::Data { offset_bytes, bytes } => {
                out.number(2_u8).number(*offset_bytes).bytes(bytes);
            }
            Self::Hole(bytes) => _ = out.number(3_u8).range(bytes),
            Self::Gone(id) => id.write(out.number(4_u8)),
            Self::Name { dir, name, target } => {
                dir.write(out.number(5_u8));
                out.bytes(name)
                    .optional(*target, |out, (id, kind)| id.write(out.number(kind as u8)));
            }
            Self::End => _ = out.number(6_u8),
        }
    }

    /// Reads an item's fields. The caller has already read the tag, and for `Begin` the format version.
    fn read(tag: u64, from: &mut Reader<'_>) -> Option<Self> {
        Some(match tag {
            0 => Self::Begin {
                label: Label::read(from)?,
                base: from.optional(Label::read)?,
                bundled: from.added(|from| read_bundled(from).map(Some))?,
            },
            1 => Self::Object {
                id: GlobalId::read(from)?,
                is_new: from.flag()?,
                attr: Record::read_attributes(from)?.attr,
                xattrs: read_xattrs(from)?,
            },
            2 => Self::Data {
                offset_bytes: from.at_most(MAX_FILE_BYTES)?,
                bytes: from.bytes().filter(|bytes| !bytes.is_empty())?.to_vec(),
            },
            3 => Self::Hole(from.range()?),
            4 => Self::Gone(GlobalId::read(from)?),
            5 => Self::Name {
                dir: GlobalId::read(from)?,
                name: from.name()?.into(),
                target: from.optional(|from| {
                    let kind = from.kind()?;
                    Some((GlobalId::read(from)?, kind))
                })?,
            },
            6 => Self::End,
            _ => return None,
        })
    }
}

fn read_bundled(from: &mut Reader<'_>) -> Option<Bundled> {
    let (index, count) = (from.counter()?, from.counter()?);
    Some(Bundled { index, count, path: from.text()?, limits: read_limits(from)? })
        .filter(|_| index < count)
}

fn read_xattrs(from: &mut Reader<'_>) -> Option<XattrMap> {
    let before = from.0.len();
    let xattrs = decode_xattrs(from)?;
    require(before - from.0.len() <= MAX_XATTR_BYTES_IN_ALL)?;
    let is_name = |name: &[u8]| check_xattr_name(name).is_ok() && !name.contains(&0);
    let are_right = xattrs.iter().all(|it| is_name(it.0) && it.1.len() <= MAX_XATTR_BYTES);
    are_right.then_some(xattrs)
}

/// The state of a send stream's writer or reader: its position, and the checksum that the next item must repeat.
#[derive(Default)]
pub struct Chain {
    last_sum: u64,
    pub done_bytes: u64,
}

impl Chain {
    fn pass(&mut self, envelope: &[u8]) {
        self.last_sum = envelope.last_chunk().copied().map_or(0, u64::from_le_bytes);
        self.done_bytes += envelope.len() as u64;
    }

    pub fn encode(&mut self, item: &Item<GlobalId>) -> Vec<u8> {
        let mut out = Writer::default();
        item.write(out.word(self.last_sum));
        let envelope = out.enveloped(MAGIC);
        self.pass(&envelope);
        envelope
    }

    pub fn read(&mut self, source: &mut impl Read) -> Result<Item<GlobalId>, Flaw> {
        let mut fill = |bytes: &mut [u8]| {
            source.read_exact(bytes).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => Flaw::Cut,
                _ => Flaw::Io(error),
            })
        };
        let is_first = self.done_bytes == 0;
        let mut envelope = vec![0; 8];
        fill(&mut envelope)?;
        match envelope_len(MAGIC, &envelope) {
            Some(len @ 8..=MAX_ITEM_BYTES) => envelope.resize(len, 0),
            None if is_first => return Err(Flaw::Foreign),
            _ => return Err(Flaw::Damaged),
        }
        fill(&mut envelope[8..])?;
        let mut from = Reader::open(MAGIC, &envelope).ok_or(Flaw::Damaged)?;
        let follows = from.word() == Some(self.last_sum);
        let tag = from.number().filter(|&tag| follows && (tag == 0) == is_first);
        if tag == Some(0) {
            let version = from.number().ok_or(Flaw::Damaged)?;
            require(version == STREAM_VERSION).ok_or(Flaw::Version(version))?;
        }
        let item = tag.and_then(|tag| Item::read(tag, &mut from)).ok_or(Flaw::Damaged)?;
        self.pass(&envelope);
        Ok(item)
    }
}
