//! The annex: the part of a header that serves snapshots, volumes and policies. It holds when the object last changed,
//! its earlier versions, and its storage class.

use super::header::{Root, XattrMap, Xattrs};
use super::record::Record;
use super::storage_class::StorageClass;
use super::wire::{Reader, Writer, require};
use crate::types::{Attr, ObjectId, Policy, Slots};
use rangemap::RangeMap;
use std::ops::Range;
use std::sync::Arc;

/// The number of a version layer, which is an extra checksum tree in an object's subfiles. The present contents are
/// number 0.
pub type Layer = u32;

pub const MAX_LAYER: Layer = 1 << 20;
/// A version table of up to this size fits in a header's first block, whatever else that block holds.
pub const INLINE_TABLE_BYTES: usize = 600;

/// The fields at the end of a header. They are left out while they all have their defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Annex {
    /// The commit that last changed anything that a program can see. It is maintained only once the array has had a
    /// snapshot.
    pub changed: u64,
    pub role: Role,
    /// Only in the root directory: the object that holds the catalog of snapshots and volumes.
    pub catalog: Option<ObjectId>,
    pub history: Option<StoredHistory>,
    pub class: StorageClass,
    /// The policy was set on this directory itself, and is not inherited from its parent.
    pub has_own_policy: bool,
}

/// What an object is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Ordinary = 0,
    /// Holds the xattrs of another object. A spill from before the first snapshot is marked `Ordinary` until it next
    /// changes.
    Spill = 1,
    /// Holds the array's own metadata, such as the catalog. It is mirrored on every member, and has no versions.
    Index = 2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredHistory {
    /// The tree whose leaves are the roots of the version layers. Its `end_row` and `free_rows` are filled in only if
    /// the body is stuffed; otherwise the body's own root has them.
    pub layers: Root,
    /// The number of data blocks in all version layers.
    pub used_blocks: u64,
    pub table: VersionTable,
}

/// Where the encoded versions lie.
#[derive(Clone, Debug, PartialEq)]
pub enum VersionTable {
    Inline(Vec<u8>),
    Spilled { layer: Layer, len_bytes: u64 },
}

/// An object as it was during a span of commits. A version stores only what differs from the next version. Anything
/// else is read from that next version, or from the present object if this is the last.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    pub span: Range<u64>,
    pub attr: Attr,
    /// The parent directory, if the object is a directory.
    pub parent: ObjectId,
    pub xattrs: Option<Xattrs>,
    /// The version layers to search for a block, in order. The first that holds the block wins.
    pub layers: Vec<Layer>,
    /// The one of `layers` to which newly kept blocks are added.
    pub open_layer: Option<Layer>,
    /// For these segment numbers, a block that `layers` lack is found as the `Skip` says, and not in the next version.
    pub skips: RangeMap<u64, Skip>,
    /// The version's stuffed contents. If set, they supply every block that neither `layers` nor `skips` account for.
    pub bytes: Option<Arc<[u8]>>,
    /// The version layers may hold blocks that nothing reads any more.
    pub is_untidy: bool,
}

/// Where a version finds a segment's remaining blocks, after a rollback has moved that kept segment back to the present
/// contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    Holes,
    /// They are read from the later version with this index, which is a join (see `Version::join_after`).
    To(usize),
}

impl Annex {
    pub fn write(&self, out: &mut Writer) {
        if *self == Self::default() {
            return;
        }
        out.number(self.changed).number(self.role as u8);
        out.optional(self.catalog, |out, id| _ = out.number(id.0));
        out.optional(self.history.as_ref(), |out, history| {
            history.layers.write(out);
            out.number(history.used_blocks);
            match &history.table {
                VersionTable::Inline(bytes) => out.number(0_u8).bytes(bytes),
                VersionTable::Spilled { layer, len_bytes } => out.number(*layer).number(*len_bytes),
            };
        });
        if self.class != StorageClass::default() {
            self.class.write(out);
            out.number(self.has_own_policy);
        }
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        let roles = [Role::Ordinary, Role::Spill, Role::Index];
        let mut annex = Self {
            changed: from.counter()?,
            role: *roles.get(from.number::<usize>()?)?,
            catalog: from.optional(Reader::id)?,
            history: from.optional(read_history)?,
            class: from.added(StorageClass::read)?,
            has_own_policy: from.added(Reader::flag)?,
        };
        annex.has_own_policy &= annex.class.policy != Policy::Inherit;
        Some(annex)
    }
}

fn read_history(from: &mut Reader<'_>) -> Option<StoredHistory> {
    let layers = Root::read(from)?;
    let used_blocks = from.at_most(1 << 44)?;
    let table = match from.at_most(MAX_LAYER.into())? as Layer {
        0 => VersionTable::Inline(from.bytes()?.to_vec()),
        layer => VersionTable::Spilled { layer, len_bytes: from.at_most(1 << 28)? },
    };
    Some(StoredHistory { layers, used_blocks, table })
}

impl Version {
    /// Makes a version that stores only attributes. Its xattrs and contents are still those of the present object.
    pub fn new(span: Range<u64>, attr: Attr, parent: ObjectId) -> Self {
        Self {
            span,
            attr,
            parent,
            xattrs: None,
            layers: Vec::new(),
            open_layer: None,
            skips: RangeMap::new(),
            bytes: None,
            is_untidy: false,
        }
    }

    /// Makes a *join* to insert after this version. A join is a version with an empty span, so no snapshot shows it. It
    /// only keeps blocks for the versions that skip to it.
    pub fn join_after(&self) -> Self {
        let attr = Attr { size_bytes: 0, used_blocks: 0, ..self.attr };
        Self::new(self.span.end..self.span.end, attr, self.parent)
    }

    pub fn is_join(&self) -> bool {
        self.span.is_empty()
    }

    /// Whether blocks of segment `number` that this version lacks are read from the next version.
    pub fn reads_on(&self, number: u64) -> bool {
        self.bytes.is_none() && !self.skips.contains_key(&number)
    }

    fn write(&self, out: &mut Writer) {
        let record = Record::new(self.attr, self.span.start, Slots::NONE);
        record.write_attributes(out);
        out.number(self.span.end).number(self.parent.0);
        out.optional(self.xattrs.as_ref(), |out, xattrs| xattrs.write(out));
        out.list(&self.layers, |out, &layer| _ = out.number(layer));
        out.number(self.open_layer.unwrap_or(0));
        out.optional(self.bytes.as_ref(), |out, bytes| _ = out.bytes(bytes));
        // An older reader that does not know skips parses this number as a boolean. It rejects 2 and 3, and so refuses
        // the table.
        out.number(u8::from(self.is_untidy) | u8::from(!self.skips.is_empty()) << 1);
        if !self.skips.is_empty() {
            out.list(self.skips.iter(), |out, (numbers, skip)| {
                out.range(numbers).number(if let Skip::To(index) = skip {
                    *index as u64
                } else {
                    0
                });
            });
        }
    }

    fn read(from: &mut Reader<'_>) -> Option<Self> {
        let record = Record::read_attributes(from)?;
        let span = record.commit..from.counter().filter(|&end| end >= record.commit)?;
        let parent = from.id()?;
        let xattrs = from.optional(Xattrs::read)?;
        let layers: Vec<Layer> =
            from.list(|from| from.number().filter(|layer| (1..=MAX_LAYER).contains(layer)))?;
        let open_layer = Some(from.number()?).filter(|&layer| layer != 0);
        require(open_layer.is_none_or(|layer| layers.contains(&layer)))?;
        let bytes = from.optional(|from| from.bytes().map(Arc::from))?;
        let flags = from.at_most(3)?;
        let skip = |from: &mut Reader<'_>| {
            let (numbers, index) = (from.range()?, from.number()?);
            Some((numbers, if index == 0 { Skip::Holes } else { Skip::To(index) }))
        };
        let skips = if flags & 2 == 0 { RangeMap::new() } else { from.list(skip)? };
        let is_untidy = flags & 1 != 0;
        Some(Self {
            span,
            attr: record.attr,
            parent,
            xattrs,
            layers,
            open_layer,
            skips,
            bytes,
            is_untidy,
        })
    }

    /// Roughly how many bytes this version's xattrs and stuffed contents take in the version table.
    pub fn inline_bytes(&self) -> usize {
        let size = |map: &XattrMap| map.iter().map(|it| it.0.len() + it.1.len()).sum();
        let xattrs = if let Some(Xattrs::Inline(map)) = &self.xattrs { size(map) } else { 0 };
        xattrs + self.bytes.as_ref().map_or(0, |bytes| bytes.len())
    }
}

/// Encodes a version table, oldest version first. The table has no count, so appending a version leaves the earlier
/// bytes unchanged.
pub fn encode_versions(versions: &[Version]) -> Vec<u8> {
    let mut out = Writer::default();
    for version in versions {
        out.part(|out| version.write(out));
    }
    out.0
}

pub fn decode_versions(bytes: &[u8]) -> Option<Vec<Version>> {
    let versions = Reader(bytes).rest(|from| Version::read(&mut from.part()?))?;
    for (own, version) in versions.iter().enumerate() {
        let is_sound = |skip: &Skip| match *skip {
            Skip::Holes => true,
            Skip::To(index) => index > own && versions.get(index).is_some_and(Version::is_join),
        };
        require(version.skips.iter().all(|it| is_sound(it.1)))?;
    }
    require(versions.is_sorted_by(|a, b| a.span.end <= b.span.start)).map(|()| versions)
}
