//! The sectors and inodes of a simulated disk that cannot be read, or only slowly.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// How a place on a disk is bad. Writing a sector mends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flaw {
    /// How long the drive spends on each read of the sector. It does nothing else during that time.
    pub delay: Duration,
    /// How many reads fail. Later reads succeed, but still take `delay`.
    pub failures: u64,
}

impl Flaw {
    /// Every read fails, at once.
    pub const LASTING: Self = Self { delay: Duration::ZERO, failures: u64::MAX };
}

/// A page number that stands for the sector of the inode itself.
pub(super) const INODE_PAGE: u64 = u64::MAX;

/// The flaws of one disk, keyed by inode and page number.
#[derive(Default)]
pub(super) struct Sectors(BTreeMap<(u64, u64), Flaw>);

impl Sectors {
    pub fn spoil(&mut self, inode: u64, page: u64, flaw: Flaw) {
        self.0.insert((inode, page), flaw);
    }

    pub fn mend(&mut self, inode: u64, pages: Range<u64>) {
        self.0
            .extract_if((inode, pages.start)..(inode, pages.end.max(pages.start)), |_, _| true)
            .for_each(drop);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Simulates reading `pages`, stopping at the first failure. Returns the time taken, and whether all were read.
    pub fn read(&mut self, inode: u64, pages: std::ops::RangeInclusive<u64>) -> (Duration, bool) {
        let mut took = Duration::ZERO;
        for (_, flaw) in self.0.range_mut((inode, *pages.start())..=(inode, *pages.end())) {
            took += flaw.delay;
            if flaw.failures > 0 {
                flaw.failures -= 1;
                return (took, false);
            }
        }
        (took, true)
    }
}
