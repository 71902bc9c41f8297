//! The threads that load ahead of need, and which bytes are on their way.

use crate::error::{Error, Result};
use crate::namespace::Array;
use crate::types::Id;
use std::ops::Range;
use std::sync::Arc;
use threads::{Condvar, Mutex, Pool};

/// They mostly wait for members.
pub const THREADS: usize = 9;

/// The part of a file that a prefetch fetches, if it fetches any.
pub type Extent = Option<(Id, Range<u64>)>;

/// The threads end when this is dropped.
pub struct Prefetcher {
    array: Arc<Array>,
    pool: Pool,
    under_way: Arc<UnderWay>,
}

#[derive(Default)]
struct UnderWay {
    extents: Mutex<Vec<Extent>>,
    completed: Condvar,
}

/// Ends the wait for a prefetch, even one that panics.
struct Completion(Arc<UnderWay>, Extent);

impl Drop for Completion {
    fn drop(&mut self) {
        let mut extents = self.0.extents.lock();
        if let Some(index) = extents.iter().position(|it| *it == self.1) {
            extents.swap_remove(index);
        }
        self.0.completed.notify_all();
    }
}

impl Prefetcher {
    pub fn new(array: Arc<Array>) -> Result<Self> {
        let pool = Pool::new("read-ahead", THREADS).map_err(Error::no_thread)?;
        Ok(Self { array, pool, under_way: Arc::default() })
    }

    pub fn array(&self) -> &Array {
        &self.array
    }

    /// How many are waiting or running.
    pub fn count(&self) -> usize {
        self.under_way.extents.lock().len()
    }

    pub fn launch(&self, extent: Extent, work: impl FnOnce(&Array) + Send + 'static) {
        self.under_way.extents.lock().push(extent.clone());
        let array = self.array.clone();
        let completion = Completion(self.under_way.clone(), extent);
        self.pool.push(move |_| {
            // Dropped in the reverse order, so that whoever is woken finds the array let go.
            let (_completion, array) = (completion, array);
            work(&array);
        });
    }

    /// Waits until none of these bytes is on its way.
    pub fn await_bytes(&self, id: Id, bytes: &Range<u64>) {
        self.await_all(|extent| {
            extent.as_ref().is_some_and(|(other, range)| {
                *other == id && range.start < bytes.end && bytes.start < range.end
            })
        });
    }

    pub fn drain(&self) {
        self.await_all(|_| true);
    }

    fn await_all(&self, is_awaited: impl Fn(&Extent) -> bool) {
        let UnderWay { extents, completed } = &*self.under_way;
        completed.wait_while(&mut extents.lock(), |extents| extents.iter().any(&is_awaited));
    }
}
