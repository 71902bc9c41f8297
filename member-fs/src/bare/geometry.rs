//! Where things lie on a device. An *address* counts blocks from its start.

use std::ops::Range;

pub const BLOCK_BYTES: usize = 4096;
pub const BLOCK: u64 = BLOCK_BYTES as u64;
/// A smaller device cannot be a member.
pub const MIN_DEVICE_BYTES: u64 = 64 << 20;

/// The sizes of an extent, a group and a span, in blocks. A group has one bitmap, and a span one table of its groups.
pub const EXTENT: u64 = 256;
pub const GROUP: u64 = GROUP_EXTENTS * EXTENT;
pub const SPAN: u64 = SPAN_GROUPS * GROUP;
pub const GROUP_EXTENTS: u64 = 127;
pub const SPAN_GROUPS: u64 = 225;
/// The number of spans is limited because the root block has a byte for each.
pub const MAX_SPANS: u64 = 3400;

/// The two blocks of the lease, just past the zeros that follow the first label.
pub const LEASE: Range<u64> = 32..34;
pub const ANCHOR: u64 = EXTENT;
pub const ROOT: u64 = ANCHOR + 1;
pub const JOURNAL: u64 = ROOT + 1;
/// How many blocks at each end of the device hold no file data, because other programs look for their signatures there.
pub const RIM: u64 = 8 * EXTENT;
pub const MAX_JOURNAL_BLOCKS: u64 = RIM - JOURNAL;

/// The block with the inodes of the top directory and of the array's own files. It is never freed.
pub const FIRST_INODES: u64 = RIM + EXTENT;

/// How far a block of metadata is from its twin. A scratch of up to 512 KiB cannot reach both.
const TWIN_DISTANCE: u64 = EXTENT / 2;

/// Whether the twin of a block has a place set aside for it, and so is not allocated.
pub fn has_fixed_twin(address: u64) -> bool {
    [ANCHOR, ROOT, FIRST_INODES].contains(&address)
}

/// Where the second copy of a block of metadata lies, if it has one.
pub fn twin_of(address: u64) -> u64 {
    match address {
        ANCHOR | ROOT => address - TWIN_DISTANCE,
        FIRST_INODES => ROOT - TWIN_DISTANCE + 1,
        _ => address ^ TWIN_DISTANCE,
    }
}

/// The addresses of the copies of the label other than the two at the ends: one before the anchor block, and one after
/// the bitmaps of each of the first two spans. The last lies 28 GiB in, so a smaller device lacks it.
pub const INNER_LABELS: [u64; 3] = [192, RIM + EXTENT - 1, RIM + SPAN + EXTENT - 1];

pub fn group_of(address: u64) -> u64 {
    (address - RIM) / GROUP
}

pub fn group_start(group: u64) -> u64 {
    RIM + group * GROUP
}

/// The first extent of a span has its table, and then the bitmaps of its groups.
pub fn table_address(span: u64) -> u64 {
    RIM + span * SPAN
}

pub fn bitmap_address(group: u64) -> u64 {
    table_address(group / SPAN_GROUPS) + 1 + group % SPAN_GROUPS
}

#[derive(Clone, Copy)]
pub struct Geometry {
    pub end: u64,
}

impl Geometry {
    pub fn new(device_blocks: u64) -> Self {
        Self {
            end: (device_blocks / EXTENT * EXTENT)
                .saturating_sub(RIM)
                .clamp(RIM, table_address(MAX_SPANS)),
        }
    }

    pub fn groups(self) -> u64 {
        (self.end - RIM).div_ceil(GROUP)
    }

    pub fn spans(self) -> u64 {
        (self.end - RIM).div_ceil(SPAN)
    }

    pub fn usable_blocks(self) -> u64 {
        self.end - RIM - self.spans() * EXTENT
    }

    /// The blocks of a group that can be allocated.
    pub fn usable_in(self, group: u64) -> Range<u64> {
        let head = if group.is_multiple_of(SPAN_GROUPS) { EXTENT } else { 0 };
        let start = group_start(group) + head;
        start..self.end.clamp(start, group_start(group + 1))
    }

    /// Whether all of `blocks` lie in the area that can be allocated. Addresses that were read from the device are
    /// checked with this before they are used.
    pub fn holds(self, blocks: &Range<u64>) -> bool {
        let offset = blocks.start.wrapping_sub(RIM) % SPAN;
        RIM <= blocks.start
            && blocks.start < blocks.end
            && blocks.end <= self.end
            && offset >= EXTENT
            && offset + (blocks.end - blocks.start) <= SPAN
    }
}
