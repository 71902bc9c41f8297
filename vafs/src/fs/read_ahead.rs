//! Notices sequential readers and fills the cache ahead of them, from all members at once and
//! without their parity. Likewise for a program that goes from file to file in the order in which
//! they were made, as most do that walk a tree.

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

const THREADS: usize = 9;
const NO_BYTES: (Id, Range<u64>) = (Id(0), 0..0);
const MAX_STREAMS: usize = 16;
/// Long enough for parity to turn through six members several times, so that all stay busy.
const MAX_WINDOW_BYTES: u64 = 32 << 20;
const MIN_PIECE_BYTES: u64 = 256 << 10;
const MAX_PIECE_BYTES: u64 = 4 << 20;
/// A reader that has come this far will hardly want the same blocks again soon.
const STREAM_BYTES: u64 = 8 << 20;

/// How many objects are loaded ahead, after so many were used that lie at most so far apart.
const OBJECTS_AHEAD: u64 = 64;
const MIN_RUN: u64 = 4;
const MAX_ID_STEP: u64 = 8;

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
    /// The last object that was used, how many led up to it, and the first not asked for yet.
    last_id: u64,
    run: u64,
    ahead_id: u64,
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
        if self.threads.is_none() {
            return false;
        }
        let segment_bytes = volume.members.grain.segment_blocks as u64 * BLOCK;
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
            let piece = (window / 8).next_power_of_two().clamp(MIN_PIECE_BYTES, MAX_PIECE_BYTES);
            reader.ahead = reader.ahead.max(reader.next / BLOCK * BLOCK);
            while reader.ahead < size_bytes
                && reader.ahead + piece <= reader.next + window
                && state.in_flight.len() < 4 * THREADS
            {
                let range = reader.ahead..((reader.ahead / piece + 1) * piece).min(size_bytes);
                reader.ahead = range.end;
                if range.start.is_multiple_of(segment_bytes)
                    && range.start + segment_bytes < size_bytes
                {
                    let next = range.start / segment_bytes + 1;
                    self.launch(&mut state, volume, NO_BYTES, move |volume| {
                        _ = volume.prefetch_segment(id, next)
                    });
                }
                self.launch(&mut state, volume, (id, range.clone()), move |volume| {
                    _ = fetch(volume, id, &range)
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

    /// Notes that an object is about to be opened or removed.
    pub fn follow_objects(self: &Arc<Self>, volume: &Arc<Volume>, Id(id): Id) {
        let mut state = self.state.lock();
        match id.wrapping_sub(std::mem::replace(&mut state.last_id, id)) {
            0 => {}
            1..=MAX_ID_STEP => state.run += 1,
            _ => (state.run, state.ahead_id) = (0, 0),
        }
        let first = state.ahead_id.max(id + 1);
        let ids = first..(first + (state.run * 4).min(OBJECTS_AHEAD)).min(volume.unused_id());
        if state.run < MIN_RUN
            || first > id + OBJECTS_AHEAD
            || ids.is_empty()
            || state.in_flight.len() >= THREADS
        {
            return;
        }
        state.ahead_id = ids.end;
        self.launch(&mut state, volume, NO_BYTES, move |volume| {
            volume.prefetch_headers(&ids.map(Id).collect::<Vec<_>>())
        });
    }

    /// Starts work in the background. Readers of the bytes that it is for wait until it is done.
    fn launch(
        self: &Arc<Self>,
        state: &mut Streams,
        volume: &Arc<Volume>,
        bytes: (Id, Range<u64>),
        work: impl FnOnce(&Volume) + Send + 'static,
    ) {
        let Some(threads) = &self.threads else { return };
        state.in_flight.push(bytes.clone());
        let (own, volume) = (self.clone(), volume.clone());
        threads.spawn_fifo(move || {
            work(&volume);
            drop(volume);
            own.land(bytes.0, &bytes.1);
        });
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
