//! The header at the start of a subfile. It holds an object's attributes, xattrs and contents, or says where they are.

use super::annex::Annex;
use super::node::{Height, Pointer};
use super::record::Record;
use super::wire::{Reader, Writer, envelope_len, require};
use crate::block::{BLOCK_BYTES, Summer};
use crate::types::{ObjectId, Time};
use rangemap::RangeSet;
use std::collections::BTreeMap;

const MAGIC: &[u8; 4] = b"vafH";
pub const MAX_STUFFED_BYTES: usize = 32 << 10;
/// This limit and `MAX_FREE_EXTENTS` keep the header of a striped object within one block.
pub const MAX_INLINE_XATTR_BYTES: usize = 2048;
pub const MAX_FREE_EXTENTS: usize = 64;
pub const MAX_XATTR_BYTES: usize = 64 << 10;
pub const MAX_XATTR_BYTES_IN_ALL: usize = 1 << 20;
pub const MAX_HEADER_BYTES: usize = MAX_STUFFED_BYTES + BLOCK_BYTES;
pub const MAX_HEIGHT: u64 = 24;

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub record: Record,
    /// The parent and name of a directory. It is `None` for the root and for other kinds of object.
    pub place: Option<Place>,
    pub xattrs: Xattrs,
    pub body: Body,
    /// The creation time. It is `None` if an older release created the object or was the last to change it.
    pub birth: Option<Time>,
    pub annex: Annex,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub parent: ObjectId,
    pub name: Box<[u8]>,
}

pub type XattrMap = BTreeMap<Box<[u8]>, Box<[u8]>>;

#[derive(Clone, Debug, PartialEq)]
pub enum Xattrs {
    Inline(XattrMap),
    /// The xattrs are too large for the header. This nameless object holds the encoded map.
    Spilled(ObjectId),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    /// The leading bytes of the contents. Any after them are zeros.
    Stuffed(Vec<u8>),
    Striped(Root),
}

/// The top of a striped object's checksum tree, and which rows of its subfiles are taken.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Root {
    pub pointer: Option<Pointer>,
    /// How many levels of index nodes lie above the segments.
    pub height: Height,
    /// No row from here on is in use.
    pub end_row: u64,
    pub free_rows: RangeSet<u64>,
}

impl Xattrs {
    pub fn write(&self, out: &mut Writer) {
        match self {
            Self::Inline(map) => out.number(0_u8).raw(&encode_xattrs(map)),
            Self::Spilled(id) => out.number(id.0),
        };
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        match from.id()? {
            ObjectId(0) => decode_xattrs(from).map(Self::Inline),
            id => Some(Self::Spilled(id)),
        }
    }
}

impl Root {
    pub fn write(&self, out: &mut Writer) {
        out.optional(self.pointer.as_ref(), Pointer::write).number(self.height.0);
        out.number(self.end_row).ranges(&self.free_rows);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            pointer: from.optional(Pointer::read)?,
            height: Height(from.at_most(MAX_HEIGHT)? as u8),
            end_row: from.counter()?,
            free_rows: from.ranges()?,
        })
    }
}

impl Header {
    /// The first row from which the subfiles hold nothing, except that the header itself may reach further.
    pub fn end_row(&self) -> u64 {
        match &self.body {
            Body::Striped(root) => root.end_row,
            Body::Stuffed(_) => self.annex.history.as_ref().map_or(0, |it| it.layers.end_row),
        }
    }

    /// The length of the header that begins with `start`, if it could be one.
    pub fn len(start: &[u8]) -> Option<usize> {
        envelope_len(MAGIC, start).filter(|&len| len <= MAX_HEADER_BYTES)
    }

    /// Encodes the header. A scrub truncates a stuffed subfile in place, to the header length that its own release
    /// would write. So a later release must not make a header longer without a feature flag, or an older scrub would
    /// cut it off.
    pub fn encode(&self, summer: Summer) -> Vec<u8> {
        let mut out = Writer::default();
        self.record.write_with_birth(out.raw(&summer.array.to_le_bytes()), self.birth);
        out.optional(self.place.as_ref(), |out, place| {
            out.number(place.parent.0).bytes(&place.name);
        });
        self.xattrs.write(&mut out);
        match &self.body {
            Body::Stuffed(bytes) => _ = out.number(0_u8).bytes(bytes),
            Body::Striped(root) => root.write(out.number(1_u8)),
        }
        self.annex.write(&mut out);
        out.enveloped_with(MAGIC, |bytes| summer.digest(bytes))
    }

    pub fn decode(bytes: &[u8], array: u128) -> Option<Self> {
        let summer = Summer { array, is_keyed: true };
        let mut from = Reader::open_with(MAGIC, bytes, |bytes, sum| summer.has_digest(bytes, sum))?;
        require(from.array()? == array.to_le_bytes())?;
        let (record, birth) = Record::read_with_birth(&mut from)?;
        let place =
            from.optional(|from| Some(Place { parent: from.id()?, name: from.name()?.into() }))?;
        let xattrs = Xattrs::read(&mut from)?;
        let body = match from.flag()? {
            false => Body::Stuffed(from.bytes()?.to_vec()),
            true => Body::Striped(Root::read(&mut from)?),
        };
        Some(Self { record, place, xattrs, body, birth, annex: from.added(Annex::read)? })
    }
}

pub fn encode_xattrs(map: &XattrMap) -> Vec<u8> {
    let mut out = Writer::default();
    out.list(map, |out, (name, value)| _ = out.bytes(name).bytes(value));
    out.0
}

pub fn decode_xattrs(from: &mut Reader<'_>) -> Option<XattrMap> {
    from.list(|from| Some((from.bytes()?.into(), from.bytes()?.into())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Attr, InodeFlags, Kind, Slots};

    #[test]
    fn birth_time_and_nodump_leave_a_header_as_long_as_an_older_scrub_expects() {
        let summer = Summer { array: 7, is_keyed: false };
        let time = |seconds| Time { seconds, nanos: 5 };
        for kind in (0..16).filter_map(Kind::from_number) {
            for birth in [time(1_700_000_000), time(1_800_000_000)] {
                let mut attr = Attr::new(ObjectId(9), kind, 0, time(1_800_000_000));
                (attr.flags, attr.ctime) = (InodeFlags::NO_DUMP, time(1_900_000_000));
                let mut header = Header {
                    record: Record::new(attr, 3, Slots(3)),
                    place: None,
                    xattrs: Xattrs::Inline(XattrMap::new()),
                    body: Body::Stuffed(Vec::new()),
                    birth: Some(birth),
                    annex: Annex::default(),
                };
                let bytes = header.encode(summer);
                header = Header::decode(&bytes, 7).unwrap();
                assert_eq!(header.birth.take(), Some(birth));
                // An older release knows neither the flag nor the birth time, and would read the header like this.
                (header.record.attr.flags, header.record.attr.atime) = (InodeFlags::empty(), birth);
                assert_eq!(header.encode(summer).len(), bytes.len(), "{kind:?}");
            }
        }
    }
}
