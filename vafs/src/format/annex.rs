//! What a header holds for snapshots, volumes and policies: when the object last changed, its earlier
//! versions, and its terms.

use super::header::{Root, XattrMap, Xattrs};
use super::record::Record;
use super::storage_class::StorageClass;
use super::wire::{Reader, Writer, require};
use crate::types::{Attr, ObjectId, Policy, Slots};
use rangemap::RangeMap;
use std::ops::Range;
use std::sync::Arc;

/// The number of a checksum tree in an object's subfiles. The present contents are layer 0.
pub type Layer = u32;

pub const MAX_LAYER: Layer = 1 << 20;
/// So much of a version table fits in a header's first block, whatever else that holds.
pub const INLINE_TABLE_BYTES: usize = 600;

/// The fields at the end of a header. They are left out while they all have their defaults.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Annex {
    /// The commit that last changed what a program sees. It is kept up from the first snapshot on.
    pub changed: u64,
    pub role: Role,
    /// In the root: the object that lists the snapshots.
    pub catalog: Option<ObjectId>,
    pub history: Option<StoredHistory>,
    pub class: StorageClass,
    /// The policy was set on this directory, which does not follow the one above it.
    pub has_own_policy: bool,
}

/// What an object is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Ordinary = 0,
    /// It holds another object's xattrs. One from before the first snapshot says so only once it changes.
    Spill = 1,
    /// The array's own, such as the catalog. It is mirrored on every member, and has no versions.
    Index = 2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredHistory {
    /// The tree whose leaves are the roots of the layers. Its rows are given only if the body is
    /// stuffed, and so cannot give them.
    pub layers: Root,
    /// The data blocks in all layers.
    pub used_blocks: u64,
    pub table: VersionTable,
}

/// Where the encoded versions lie.
#[derive(Clone, Debug, PartialEq)]
pub enum VersionTable {
    Inline(Vec<u8>),
    Spilled { layer: Layer, len_bytes: u64 },
}

/// An object as it was for some commits. What this does not hold is as in the next version, or
/// after the last one as in the present.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    pub span: Range<u64>,
    pub attr: Attr,
    /// Of a directory.
    pub parent: ObjectId,
    pub xattrs: Option<Xattrs>,
    /// A block is that of the first among these that holds it.
    pub layers: Vec<Layer>,
    /// The one among them that takes further blocks.
    pub open_layer: Option<Layer>,
    /// By segment number: where the blocks are that the layers do not hold, if not in the next version.
    pub skips: RangeMap<u64, Skip>,
    /// Stuffed contents, which stand for every block that neither the layers nor a skip account for.
    pub bytes: Option<Arc<[u8]>>,
    /// Its layers may hold blocks that nothing reads.
    pub is_untidy: bool,
}

/// What a rollback leaves behind when it moves a kept segment back to the present contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    Holes,
    /// The index of a later version, which is a join.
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
    /// Everything but the attributes is still as in the present.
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

    /// A *join* that follows this version. No snapshot shows a join. It keeps blocks for the versions
    /// that skip to it.
    pub fn join_after(&self) -> Self {
        let attr = Attr { size_bytes: 0, used_blocks: 0, ..self.attr };
        Self::new(self.span.end..self.span.end, attr, self.parent)
    }

    pub fn is_join(&self) -> bool {
        self.span.is_empty()
    }

    /// Whether it reads on in the next version for a segment.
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
        // A reader that knows no skips takes this for a flag, and so refuses the table.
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

    /// What it holds in the table besides its attributes, roughly.
    pub fn inline_bytes(&self) -> usize {
        let size = |map: &XattrMap| map.iter().map(|it| it.0.len() + it.1.len()).sum();
        let xattrs = if let Some(Xattrs::Inline(map)) = &self.xattrs { size(map) } else { 0 };
        xattrs + self.bytes.as_ref().map_or(0, |bytes| bytes.len())
    }
}

/// The oldest comes first. Nothing counts them, so a new one leaves the bytes before it alone.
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
