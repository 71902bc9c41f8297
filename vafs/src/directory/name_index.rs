//! An index in memory that tells which pages of a listing may hold a name. It stores hashes and not the names, so it
//! takes about nine bytes per name.

use std::hash::{BuildHasher, RandomState};

/// The number of buckets doubles when they hold this many names on average.
const BUCKET_NAMES: usize = 256;

pub struct NameIndex {
    /// Each bucket is a sorted list of (hash of a name, page). The top bits of the hash select the bucket.
    buckets: Vec<Vec<(u32, u32)>>,
    names: usize,
    hasher: RandomState,
}

impl Default for NameIndex {
    fn default() -> Self {
        Self { buckets: vec![Vec::new()], names: 0, hasher: RandomState::new() }
    }
}

fn bucket_of(hash: u32, buckets: usize) -> usize {
    ((u64::from(hash) * buckets as u64) >> 32) as usize
}

impl NameIndex {
    fn locate(&self, name: &[u8]) -> (usize, u32) {
        let hash = self.hasher.hash_one(name) as u32;
        (bucket_of(hash, self.buckets.len()), hash)
    }

    pub fn pages(&self, name: &[u8]) -> impl Iterator<Item = usize> {
        let (bucket, hash) = self.locate(name);
        let bucket = &self.buckets[bucket];
        let rest = &bucket[bucket.partition_point(|it| it.0 < hash)..];
        rest.iter().take_while(move |it| it.0 == hash).map(|it| it.1 as usize)
    }

    pub fn insert(&mut self, name: &[u8], page: usize) {
        if self.names >= self.buckets.len() * BUCKET_NAMES {
            self.double();
        }
        let (bucket, hash) = self.locate(name);
        let bucket = &mut self.buckets[bucket];
        let item = (hash, page as u32);
        if bucket.len() == bucket.capacity() {
            bucket.reserve_exact(bucket.len() / 8 + 4);
        }
        bucket.insert(bucket.partition_point(|it| *it < item), item);
        self.names += 1;
    }

    pub fn remove(&mut self, name: &[u8], page: usize) {
        let (bucket, hash) = self.locate(name);
        if let Ok(index) = self.buckets[bucket].binary_search(&(hash, page as u32)) {
            self.buckets[bucket].remove(index);
            self.names -= 1;
        }
    }

    fn double(&mut self) {
        let count = self.buckets.len() * 2;
        for (number, bucket) in std::mem::take(&mut self.buckets).into_iter().enumerate() {
            let half = bucket.partition_point(|it| bucket_of(it.0, count) == number * 2);
            self.buckets.extend([bucket[..half].to_vec(), bucket[half..].to_vec()]);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.names == 0
    }

    pub fn weight_bytes(&self) -> usize {
        self.names.max((self.buckets.len() - 1) * BUCKET_NAMES / 2) * 9
    }
}
