//! Estimates the space that a patch needs, so that a patch that will not fit is refused at once instead of undone.
//!
//! Every block that a patch writes uses one more block of space. Either it fills a hole, or the snapshot taken before
//! the patch keeps the block that it replaces.

use crate::array::Array;
use crate::block::BLOCK;
use crate::catalog::Stretch;
use crate::error::{Result, refuse};
use crate::format::header::{MAX_INLINE_XATTR_BYTES, XattrMap, encode_xattrs};
use crate::format::storage_class::StorageClass;
use crate::ranges::edges;
use crate::types::{Attr, Kind, ObjectId, Size};
use std::ops::Range;

/// A generous estimate of the space that one version or one directory entry takes.
const ENTRY_BYTES: u64 = 256;
/// The checksum tree blocks for one segment: a node and a leaf, in both a version layer and the present contents.
const NODE_BLOCKS: u64 = 4;

pub const MAKE_ROOM: &str = " (delete files or snapshots, or `vafs add` a disk)";

pub struct RoomNeeded<'a> {
    array: &'a Array,
    members: u64,
    /// The parity of the object that is being counted.
    parity: u64,
    /// The estimate so far, summed over all members and including parity.
    raw_bytes: u64,
    /// The last segment that was counted for the current object.
    segment: Option<u64>,
    /// How much of the current object's data is left for holes to punch.
    used_bytes: u64,
}

impl<'a> RoomNeeded<'a> {
    pub fn new(array: &'a Array) -> Self {
        let (members, parity) =
            (array.members().staying().len() as u64, array.members().parity() as u64);
        Self { array, members, parity, raw_bytes: 0, segment: None, used_bytes: 0 }
    }

    /// Counts an existing object with the attributes `old`, which is to get this length and these xattrs.
    pub fn add_object(&mut self, old: &Attr, size_bytes: u64, xattrs: &XattrMap) {
        self.follow_policy(old.object_id());
        let xattr_bytes: u64 = encode_xattrs(xattrs).len() as u64;
        (self.segment, self.used_bytes) = (None, 0);
        if xattr_bytes > MAX_INLINE_XATTR_BYTES as u64 / 2 {
            // Large xattrs may need an object of their own, and the object with the old xattrs gets a version.
            self.raw_bytes += BLOCK * (self.members + self.parity + 1);
            self.add_data(0..xattr_bytes);
        } else {
            self.raw_bytes += xattr_bytes * (self.parity + 1);
        }
        self.segment = None;
        self.used_bytes = old.used_blocks * BLOCK;
        self.raw_bytes += match old.kind {
            Kind::Directory => BLOCK * self.members,
            _ => ENTRY_BYTES * (self.parity + 1),
        };
        if old.kind == Kind::File && size_bytes < old.size_bytes {
            let segment_bytes = self.array.members().sizing().segment_bytes();
            self.add_hole(size_bytes..old.size_bytes.next_multiple_of(segment_bytes));
        }
    }

    fn follow_policy(&mut self, id: ObjectId) {
        let policy = self.array.objects().class_of(id).unwrap_or_default().policy;
        self.parity = policy.parity(self.members as usize, self.array.members().parity()) as u64;
    }

    /// Counts data blocks of a file with their parity, but no metadata.
    pub fn add_blocks(&mut self, id: ObjectId, count: u64) {
        self.follow_policy(id);
        self.raw_bytes += count * BLOCK * self.members / (self.members - self.parity);
    }

    /// Counts objects in which only the attributes change.
    pub fn add_versions(&mut self, count: u64) {
        self.raw_bytes += count * ENTRY_BYTES * (self.parity + 1);
    }

    /// Counts changed entries of one directory. Each may be on a different page of the listing.
    pub fn add_names(&mut self, dir: &Attr, count: usize) {
        let pages = (count as u64).min(dir.size_bytes / BLOCK);
        let nodes = if pages > 1 { NODE_BLOCKS } else { 0 };
        self.raw_bytes += (count as u64 * ENTRY_BYTES + (pages + nodes) * BLOCK) * self.members;
    }

    pub fn add_stretch(&mut self, stretch: Stretch) {
        match stretch {
            Stretch::Data(bytes) => self.add_data(bytes),
            Stretch::Hole(bytes) => self.add_hole(bytes),
        }
    }

    /// Counts a hole. Only its edges are copied, because whole segments move to a version layer by their pointers.
    fn add_hole(&mut self, bytes: Range<u64>) {
        let segment_bytes = self.array.members().sizing().segment_bytes();
        for edge in edges(&bytes, segment_bytes) {
            let copied = (edge.end - edge.start).min(self.used_bytes);
            self.used_bytes -= copied;
            self.add_data(edge.start..edge.start + copied);
        }
    }

    fn add_data(&mut self, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let sizing = self.array.members().sizing();
        let blocks = bytes.end.div_ceil(BLOCK) - bytes.start / BLOCK;
        let groups = blocks.div_ceil(self.members - self.parity) + sizing.chunk_blocks as u64;
        let [first, last] = [bytes.start, bytes.end - 1].map(|it| it / sizing.segment_bytes());
        let segments = last - first + u64::from(self.segment.replace(last) != Some(first));
        let is_stuffed = bytes.end <= sizing.stuffed_bytes as u64 / 2
            && self.used_bytes <= bytes.end.next_multiple_of(BLOCK);
        let nodes = if is_stuffed { 0 } else { segments * NODE_BLOCKS + blocks / 128 };
        self.raw_bytes +=
            (blocks + groups.min(blocks) * self.parity + nodes * (self.parity + 1)) * BLOCK;
    }

    /// Fails if the estimate exceeds the volume's free space. `what` ("rollback" or "receive") and `advice` go into the
    /// message.
    pub fn check(&self, what: &str, volume: ObjectId, advice: &str) -> Result<()> {
        let members = self.array.members();
        // Add a margin: the members' filesystems need some space of their own, and do not fill evenly.
        let raw_bytes = self.raw_bytes + self.raw_bytes / 16;
        if !self.array.space().has_room_for(raw_bytes, volume) {
            _ = self.array.committer().sync();
        }
        if !self.array.space().has_room_for(raw_bytes, volume) {
            refuse!(
                "the {what} needs about {}, and only {} is free{advice}",
                Size(raw_bytes / self.members * (self.members - members.parity() as u64)),
                Size(
                    self.array
                        .space()
                        .capacity_for(StorageClass { volume, ..StorageClass::default() })
                        .free_bytes
                )
            );
        }
        Ok(())
    }
}
