//! Notices sequential readers and fills the cache ahead of them, from all members at once and
//! without their parity.

use crate::block::BLOCK;
use crate::error::Result;
use crate::members::Lane;
use crate::namespace::{Depth, Volume};
use crate::stripe::{Mode, Subfiles, blocks_of};
use crate::words::Id;
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

const THREADS: usize = 6;
const MAX_STREAMS: usize = 16;
/// Long enough for parity to turn through six members several times, so that all stay busy.
const MAX_WINDOW_BYTES: u64 = 24 << 20;
const MIN_PIECE_BYTES: u64 = 256 << 10;
const MAX_PIECE_BYTES: u64 = 4 << 20;
/// A reader that has come this far will hardly want the same blocks again soon.
const STREAM_BYTES: u64 = 8 << 20;

pub struct ReadAhead {
    threads: Option<rayon::ThreadPool>,
    state: Mutex<Streams>,
    landed: Condvar,
}

#[derive(Default)]
struct Streams {
    /// The latest first.
    readers: VecDeque<Reader>,
    in_flight: Vec<(Id, Range<u64>)>,
}

struct Reader {
    id: Id,
    start: u64,
    next: u64,
    /// All before this has been asked for.
    ahead: u64,
}

impl ReadAhead {
    pub fn new(volume: &Volume) -> Self {
        let pool = || {
            rayon::ThreadPoolBuilder::new()
                .num_threads(THREADS)
                .thread_name(|_| "read-ahead".into())
                .build()
                .ok()
        };
        Self {
            threads: volume.members.is_threaded().then(pool).flatten(),
            state: Mutex::default(),
            landed: Condvar::new(),
        }
    }

    /// Notes a read, starts what should follow it, and waits if its own bytes are on their way.
    /// Returns whether it is part of a long stream.
    pub fn follow(
        self: &Arc<Self>,
        volume: &Arc<Volume>,
        id: Id,
        bytes: Range<u64>,
        size_bytes: u64,
    ) -> bool {
        let Some(threads) = &self.threads else { return false };
        let (mut state, len) = (self.state.lock(), bytes.end - bytes.start);
        // The kernel's requests may overtake one another.
        let known = state
            .readers
            .iter()
            .position(|it| it.id == id && it.next.abs_diff(bytes.start) <= 8 * len);
        let fresh = Reader { id, start: bytes.start, next: bytes.start, ahead: 0 };
        let mut reader = known.and_then(|index| state.readers.remove(index)).unwrap_or(fresh);
        reader.next = reader.next.max(bytes.end);
        let streamed = reader.next - reader.start;
        if streamed >= MIN_PIECE_BYTES / 2 && (known.is_some() || bytes.start == 0) {
            let is_active = |it: &&Reader| it.ahead > it.next;
            let share = volume.members.options.cache_bytes
                / 3
                / (state.readers.iter().filter(is_active).count() as u64 + 1);
            let window = (streamed * 8).min(MAX_WINDOW_BYTES).min(share);
            let piece = (window / 6).next_power_of_two().clamp(MIN_PIECE_BYTES, MAX_PIECE_BYTES);
            reader.ahead = reader.ahead.max(reader.next / BLOCK * BLOCK);
            while reader.ahead < size_bytes
                && reader.ahead + piece <= reader.next + window
                && state.in_flight.len() < 4 * THREADS
            {
                let range = reader.ahead..((reader.ahead / piece + 1) * piece).min(size_bytes);
                reader.ahead = range.end;
                state.in_flight.push((id, range.clone()));
                let (own, volume) = (self.clone(), volume.clone());
                threads.spawn_fifo(move || {
                    _ = fetch(&volume, id, &range);
                    drop(volume);
                    own.land(id, &range);
                });
            }
        }
        state.readers.push_front(reader);
        state.readers.truncate(MAX_STREAMS);
        let overlaps = |(other, range): &(Id, Range<u64>)| {
            *other == id && range.start < bytes.end && bytes.start < range.end
        };
        self.landed.wait_while(&mut state, |state| state.in_flight.iter().any(overlaps));
        streamed >= STREAM_BYTES
    }

    fn land(&self, id: Id, range: &Range<u64>) {
        let mut state = self.state.lock();
        if let Some(index) = state.in_flight.iter().position(|it| it.0 == id && it.1 == *range) {
            state.in_flight.swap_remove(index);
        }
        self.landed.notify_all();
    }

    pub fn drain(&self) {
        self.landed.wait_while(&mut self.state.lock(), |state| !state.in_flight.is_empty());
    }
}

/// An error is the reader's to meet, if it gets that far.
fn fetch(volume: &Volume, id: Id, bytes: &Range<u64>) -> Result<()> {
    let mut file = volume.lock(id, Depth::Confirmed)?;
    let (contents, subfiles) = file.contents()?;
    let Some(striped) = contents.striped() else { return Ok(()) };
    let (mut plan, link) = (striped.plan(subfiles, blocks_of(bytes))?, subfiles.link.clone());
    drop(file);
    plan.run(
        Subfiles { stripes: &volume.stripes, id, link: &link, mode: Mode::Unlocked },
        Lane::ReadAhead,
    )
    .map(drop)
}
