//! Read-ahead across files, for a program that visits many of them quickly, as in a walk of a tree.
//!
//! Files that were created together have neighbouring ids, and are stored near each other on the members. When a
//! program uses several such files in a short time, in any order, their whole *cluster* (a range of consecutive ids) is
//! loaded in one sweep over the disks. The next cluster is loaded too.

use super::prefetcher::{Claim, Prefetcher, THREADS};
use super::read_ahead::fetch;
use crate::array::Array;
use crate::members::Lane;
use crate::stripe::SegmentKey;
use crate::types::{Attr, Kind, ObjectId};
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;
use threads::{Instant, Mutex};

const MAX_CLUSTER_IDS: u64 = 128;
/// A cluster is loaded when at least this many of the last `MAX_RECENT` objects are near the current object, and were
/// used within the time `RECENT`.
const MIN_NEIGHBOURS: usize = 3;
const MAX_RECENT: usize = 8;
const RECENT: Duration = Duration::from_secs(1);
/// How many clusters are remembered as loaded. Older clusters may have left the cache.
const MAX_LOADED: usize = 32;
/// The contents of files up to this length are loaded with their cluster. Longer files are left to `read_ahead`.
const MAX_FETCHED_BYTES: u64 = 512 << 10;
const FETCHES: usize = 16;

/// How much of a cluster to load besides its records: the headers of directories, all headers, or the contents of short
/// files as well. Each level includes the levels before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    Directories,
    Headers,
    Contents,
}

#[derive(Default)]
pub struct HeaderAhead(Mutex<Trail>);

/// The objects that were recently used and the clusters that were recently loaded, both newest first.
#[derive(Default)]
struct Trail {
    recent: VecDeque<(u64, Wanted, Instant)>,
    loaded: VecDeque<(u64, Wanted)>,
}

impl HeaderAhead {
    /// Records that an object is about to be listed, removed or opened, and loads its cluster if its neighbours were
    /// used just before. Waits if a prefetch is loading the object's header.
    pub fn follow(&self, prefetcher: &Prefetcher, ObjectId(id): ObjectId, wanted: Wanted) {
        let array = prefetcher.array();
        // Size the clusters so that a few fit in the memory for cached objects, even with the longest headers.
        let cluster_ids = (array.members().options().cache_bytes >> 21).clamp(8, MAX_CLUSTER_IDS);
        let cluster = id / cluster_ids;
        let mut trail = self.0.lock();
        if trail.note(id, wanted, 2 * cluster_ids) >= MIN_NEIGHBOURS
            && !array.members().health().has_sluggish()
        {
            for cluster in [cluster, cluster + 1] {
                let first = cluster.saturating_mul(cluster_ids);
                let ids = first.max(ObjectId::ROOT.0)
                    ..first.saturating_add(cluster_ids).min(array.objects().ids().unused());
                if !ids.is_empty() && prefetcher.count() < THREADS && trail.is_due(cluster, wanted)
                {
                    launch(prefetcher, ids, wanted);
                }
            }
        }
        drop(trail);
        prefetcher.await_header(ObjectId(id));
    }
}

impl Trail {
    /// Records a use of the object `id`. Returns how many other objects within `reach` ids of it were recently used at
    /// the level `wanted` or higher.
    fn note(&mut self, id: u64, wanted: Wanted, reach: u64) -> usize {
        let now = Instant::now();
        self.recent.retain(|&(other, _, at)| other != id && now < at + RECENT);
        let is_near = |it: &&(u64, Wanted, Instant)| it.0.abs_diff(id) <= reach && it.1 >= wanted;
        let neighbours = self.recent.iter().filter(is_near).count();
        self.recent.truncate(MAX_RECENT - 1);
        self.recent.push_front((id, wanted, now));
        neighbours
    }

    /// Returns whether a cluster has yet to be loaded at the level `wanted`, and remembers it as loaded from now on.
    fn is_due(&mut self, cluster: u64, wanted: Wanted) -> bool {
        if self.loaded.iter().any(|it| it.0 == cluster && it.1 >= wanted) {
            return false;
        }
        self.loaded.retain(|it| it.0 != cluster);
        self.loaded.truncate(MAX_LOADED - 1);
        self.loaded.push_front((cluster, wanted));
        true
    }
}

fn launch(prefetcher: &Prefetcher, ids: Range<u64>, wanted: Wanted) {
    prefetcher.launch_in_steps(Claim::Headers(ids.clone()), move |array, release| {
        let ids: Vec<ObjectId> = ids.map(ObjectId).collect();
        let is_wanted = |attr: &Attr| wanted > Wanted::Directories || attr.kind == Kind::Directory;
        let loaded = array.objects().prefetch_headers(&ids, is_wanted);
        release();
        if wanted == Wanted::Contents {
            fetch_short_files(array, loaded);
        }
    });
}

fn fetch_short_files(array: &Array, mut files: Vec<Attr>) {
    let lengths = array.members().sizing().stuffed_bytes as u64 + 1..=MAX_FETCHED_BYTES;
    files.retain(|it| it.kind == Kind::File && lengths.contains(&it.size_bytes));
    let mut total_bytes = 0;
    files.retain(|it| {
        total_bytes += it.size_bytes;
        total_bytes <= array.members().options().cache_bytes / 16
    });
    // Checksum tree nodes and data were written at different times, so they lie in different areas of a disk. Read all
    // the nodes first and then all the data, to avoid seeking between the two.
    threads::map("read-ahead", FETCHES, &files, |it| {
        array.objects().prefetch_segment(it.object_id(), SegmentKey::present(0), Lane::Bulk)
    });
    threads::map("read-ahead", FETCHES, &files, |it| {
        fetch(array, it.object_id().into(), &(0..it.size_bytes)).is_ok()
    });
}
