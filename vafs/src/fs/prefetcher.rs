//! The thread pool that loads data and headers before they are needed. It tracks what is being loaded, so that a reader
//! can wait for a prefetch and need not read the same thing again.

use crate::array::Array;
use crate::error::{Error, Result};
use crate::types::ObjectId;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use threads::{Condvar, Instant, Mutex, Pool};

/// The size of the pool. Its threads spend most of their time waiting for members.
pub const THREADS: usize = 32;
const HEADER_PATIENCE: Duration = Duration::from_millis(200);

/// What a prefetch is loading. Other threads that need the same thing wait for the prefetch.
#[derive(Clone, PartialEq)]
pub enum Claim {
    Nothing,
    Bytes(ObjectId, Range<u64>),
    /// The headers of the objects in this range of ids.
    Headers(Range<u64>),
}

/// Runs prefetches on a pool of threads, which end when this is dropped.
pub struct Prefetcher {
    array: Arc<Array>,
    pool: Pool,
    under_way: Arc<UnderWay>,
}

#[derive(Default)]
struct UnderWay {
    claims: Mutex<Vec<Claim>>,
    completed: Condvar,
}

/// A guard that removes a prefetch's claim and wakes the waiters when dropped, even if the prefetch panics.
struct Completion(Arc<UnderWay>, Claim);

impl Completion {
    /// Gives up the claim early. The prefetch still counts as running until the guard is dropped.
    fn release(&mut self) {
        let mut claims = self.0.claims.lock();
        let claim = std::mem::replace(&mut self.1, Claim::Nothing);
        if let Some(own) = claims.iter_mut().find(|it| **it == claim) {
            *own = Claim::Nothing;
        }
        self.0.completed.notify_all();
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        let mut claims = self.0.claims.lock();
        if let Some(index) = claims.iter().position(|it| *it == self.1) {
            claims.swap_remove(index);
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

    /// How many prefetches are queued or running.
    pub fn count(&self) -> usize {
        self.under_way.claims.lock().len()
    }

    pub fn launch(&self, claim: Claim, work: impl FnOnce(&Array) + Send + 'static) {
        self.launch_in_steps(claim, |array, _| work(array));
    }

    /// Like `launch`, but `work` gets a callback that releases the claim early, so that waiters can go on while `work`
    /// does its later steps.
    pub fn launch_in_steps(
        &self,
        claim: Claim,
        work: impl FnOnce(&Array, &mut dyn FnMut()) + Send + 'static,
    ) {
        self.under_way.claims.lock().push(claim.clone());
        let array = self.array.clone();
        let completion = Completion(self.under_way.clone(), claim);
        self.pool.push(move |_| {
            // Locals are dropped in reverse order, so `array` goes before `completion`. A thread that `completion`
            // wakes can then rely on this task no longer holding the array.
            let (mut completion, array) = (completion, array);
            work(&array, &mut || completion.release());
        });
    }

    /// Waits until no prefetch is loading any of these bytes of the file.
    pub fn await_bytes(&self, id: ObjectId, bytes: &Range<u64>) {
        self.await_all(|claim| match claim {
            Claim::Bytes(other, range) => {
                *other == id && range.start < bytes.end && bytes.start < range.end
            }
            _ => false,
        });
    }

    /// Waits if a prefetch is loading this object's header. Gives up after `HEADER_PATIENCE`, when loading the one
    /// header directly would be faster.
    pub fn await_header(&self, id: ObjectId) {
        let UnderWay { claims, completed } = &*self.under_way;
        let is_claimed = |claims: &Vec<Claim>| {
            claims.iter().any(|claim| matches!(claim, Claim::Headers(ids) if ids.contains(&id.0)))
        };
        let is_on_its_way = is_claimed(&claims.lock());
        if is_on_its_way && !self.array.objects().lock_only(id).is_confirmed() {
            completed.wait_while_until(
                &mut claims.lock(),
                is_claimed,
                Instant::now() + HEADER_PATIENCE,
            );
        }
    }

    pub fn drain(&self) {
        self.await_all(|_| true);
    }

    fn await_all(&self, is_awaited: impl Fn(&Claim) -> bool) {
        let UnderWay { claims, completed } = &*self.under_way;
        completed.wait_while(&mut claims.lock(), |claims| claims.iter().any(&is_awaited));
    }
}
