//! Detects sequential readers and fills the cache ahead of them. It reads from all members at once, and skips parity
//! blocks.
//!
//! The *window* is how far ahead of a reader the cache is filled. It grows with the amount read so far, and is fetched
//! in *pieces*, each of which is one task for the `Prefetcher`.

use super::prefetcher::{Claim, Prefetcher, THREADS};
use crate::array::Array;
use crate::block::BLOCK;
use crate::error::Result;
use crate::members::Lane;
use crate::objects::{Depth, View};
use crate::stripe::{OnBadBlock, PRESENT, SegmentKey, WholeRead, blocks_of};
use std::collections::VecDeque;
use std::ops::Range;
use threads::Mutex;

const MAX_READERS: usize = 16;
const MAX_PREFETCHES: usize = 2 * THREADS;
/// The largest window. It is longer than parity takes to rotate through six members, so that all members stay busy.
const MAX_WINDOW_BYTES: u64 = 128 << 20;
/// How far out of order a sequential reader's requests may arrive. The kernel has up to twice its own read-ahead size
/// in flight.
const MAX_OVERTAKEN_BYTES: u64 = 32 << 20;
const MIN_PIECE_BYTES: u64 = 256 << 10;
/// The largest piece that is less than a segment.
const MAX_PIECE_BYTES: u64 = 8 << 20;

/// How many segments' nodes a fast reader requests together, so that a member reads them all in one sweep.
const NODES_A_BATCH: u64 = 16;
/// After this many sequential bytes, a reader is unlikely to want the same blocks again soon.
const LONG_READ_BYTES: u64 = 8 << 20;

/// The readers that are being tracked, most recently active first.
#[derive(Default)]
pub struct ReadAhead(Mutex<VecDeque<SequentialReader>>);

/// One reader's progress through a file. `start`, `next` and `ahead` are byte offsets in the file.
struct SequentialReader {
    view: View,
    start: u64,
    next: u64,
    /// Everything before this offset has been requested already.
    ahead: u64,
    /// The number of the first segment whose checksums have not been requested yet.
    next_segment: u64,
}

impl ReadAhead {
    /// Records a read of `bytes`, and starts read-ahead if the reader is sequential. Waits if a prefetch is already
    /// loading any of those bytes. Returns whether the read is part of a long sequential read.
    pub fn follow(
        &self,
        prefetcher: &Prefetcher,
        view: View,
        bytes: Range<u64>,
        size_bytes: u64,
    ) -> bool {
        let mut readers = self.0.lock();
        let known = readers.iter().position(|it| it.view == view && it.goes_on_with(&bytes));
        let fresh = SequentialReader {
            view,
            start: bytes.start,
            next: bytes.start,
            ahead: 0,
            next_segment: 0,
        };
        let mut reader = known.and_then(|index| readers.remove(index)).unwrap_or(fresh);
        reader.next = reader.next.max(bytes.end);
        let read_bytes = reader.next - reader.start;
        if read_bytes >= MIN_PIECE_BYTES / 2 && (known.is_some() || bytes.start == 0) {
            let others = readers.iter().filter(|it| it.ahead > it.next).count() as u64;
            let share = prefetcher.array().stripes().memory_for_read_ahead() / 5 * 4 / (others + 1);
            reader.fill(prefetcher, (read_bytes * 8).min(MAX_WINDOW_BYTES).min(share), size_bytes);
        }
        readers.push_front(reader);
        readers.truncate(MAX_READERS);
        drop(readers);
        prefetcher.await_bytes(view.id, &bytes);
        read_bytes >= LONG_READ_BYTES
    }
}

impl SequentialReader {
    /// Whether a read of `bytes` continues this reader. It need not start exactly at `next`, because the kernel's
    /// requests can arrive out of order, and more so the longer the reader has been going.
    fn goes_on_with(&self, bytes: &Range<u64>) -> bool {
        let slack =
            (self.next - self.start).min(MAX_OVERTAKEN_BYTES).max(8 * (bytes.end - bytes.start));
        self.next.abs_diff(bytes.start) <= slack
    }

    /// Starts prefetches for the pieces that fit in the window, and for the checksums of the segments that follow.
    fn fill(&mut self, prefetcher: &Prefetcher, window_bytes: u64, size_bytes: u64) {
        let view @ View { id, .. } = self.view;
        let segment_bytes = prefetcher.array().members().sizing().segment_bytes();
        // A whole segment is one run on each member, and needs no seek for its checksums. So a window that nearly holds
        // two segments is stretched to that, into the fifth of its memory that `follow` keeps back.
        let is_whole = window_bytes >= segment_bytes * 8 / 5 && segment_bytes >= MIN_PIECE_BYTES;
        let (window_bytes, piece) = match is_whole {
            true => (window_bytes.max(2 * segment_bytes), segment_bytes),
            false => {
                let piece = (window_bytes / 3).next_power_of_two();
                (window_bytes, piece.clamp(MIN_PIECE_BYTES, MAX_PIECE_BYTES))
            }
        };
        self.ahead = self.ahead.max(self.next / BLOCK * BLOCK);
        while self.ahead < size_bytes
            && self.ahead + piece <= self.next + window_bytes
            && prefetcher.count() < MAX_PREFETCHES
        {
            let range = self.ahead..((self.ahead / piece + 1) * piece).min(size_bytes);
            self.ahead = range.end;
            // Requests for checksums queue behind a whole window of data, so make them one window earlier.
            let last = (range.end + window_bytes) / segment_bytes;
            let batch = if window_bytes > MAX_WINDOW_BYTES / 2 { NODES_A_BATCH } else { 1 };
            let end = (last + 1).next_multiple_of(batch).min(size_bytes.div_ceil(segment_bytes));
            for number in self.next_segment.max(range.start / segment_bytes + 1)..end {
                prefetcher.launch(Claim::Nothing, move |array| {
                    let (objects, key) = (array.objects(), SegmentKey::present(number));
                    _ = match is_whole && view.at == PRESENT {
                        true => {
                            objects.prefetch_unless_whole((id, key), WholeRead::Data, Lane::Bulk)
                        }
                        false => objects.prefetch_segment(id, key, Lane::Bulk),
                    }
                });
                self.next_segment = number + 1;
            }
            prefetcher.launch(Claim::Bytes(id, range.clone()), move |array| {
                _ = fetch(array, view, &range)
            });
        }
    }
}

/// Loads a range of a file into the cache. Callers may ignore an error, because the reader will get the same error if
/// it reaches that range.
pub fn fetch(array: &Array, View { id, at }: View, bytes: &Range<u64>) -> Result<()> {
    let segment_bytes = array.members().sizing().segment_bytes();
    let key = SegmentKey::present(bytes.start / segment_bytes);
    let is_whole = at == PRESENT && bytes.end - bytes.start == segment_bytes;
    let preread = is_whole.then(|| array.objects().prefetch_whole(id, key)).flatten();
    array.objects().prefetch_segment(id, key, Lane::Urgent);
    let mut file = array.lock(id, Depth::Confirmed)?;
    let (contents, subfiles) = file.contents()?;
    let mut plan = contents.plan_blocks(subfiles, at, blocks_of(bytes))?;
    let link = subfiles.link().clone();
    drop(file);
    let subfiles = array.stripes().subfiles(id, &link, OnBadBlock::Ignore);
    plan.run(subfiles.with_preread(preread.as_ref()), Lane::Bulk).map(drop)
}
