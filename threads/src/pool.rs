//! Threads that share a queue of work, and are started as they are needed.

use crate::{Receiver, Sender, channel, spawn};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

type Work = Box<dyn FnOnce(usize) + Send>;

/// Work begins in the order in which it is pushed. When the pool is dropped, its threads finish
/// what is queued and end.
pub struct Pool {
    name: String,
    most_threads: usize,
    threads: AtomicUsize,
    /// The number of threads, minus the number of jobs that are queued or running.
    spare: Arc<AtomicIsize>,
    queue: (Sender<Work>, Receiver<Work>),
}

impl Pool {
    /// Starts the first thread, so that whatever is pushed will be done.
    pub fn new(name: &str, most_threads: usize) -> io::Result<Self> {
        let pool = Self {
            name: name.into(),
            most_threads,
            threads: AtomicUsize::new(0),
            spare: Arc::default(),
            queue: channel(),
        };
        pool.grow()?;
        Ok(pool)
    }

    /// Queues `work`. Its argument is the number of the thread that runs it, which is below `most_threads`.
    pub fn push(&self, work: impl FnOnce(usize) + Send + 'static) {
        self.queue.0.send(Box::new(work));
        if self.spare.fetch_sub(1, Relaxed) <= 0 {
            _ = self.grow();
        }
    }

    fn grow(&self) -> io::Result<()> {
        let one_more = |threads| (threads < self.most_threads).then_some(threads + 1);
        let Ok(number) = self.threads.fetch_update(Relaxed, Relaxed, one_more) else {
            return Ok(());
        };
        let (queue, spare) = (self.queue.1.clone(), self.spare.clone());
        spawn(&self.name, move || {
            while let Some(work) = queue.recv() {
                work(number);
                spare.fetch_add(1, Relaxed);
            }
        })
        // Give the number back, unless a later one has been taken meanwhile.
        .inspect_err(|_| _ = self.threads.compare_exchange(number + 1, number, Relaxed, Relaxed))?;
        self.spare.fetch_add(1, Relaxed);
        Ok(())
    }
}
