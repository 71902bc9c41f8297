//! The threads that load ahead of need, and which bytes are on their way.

use crate::error::{Error, Result};
use crate::namespace::Volume;
use crate::words::Id;
use std::ops::Range;
use std::sync::Arc;
use threads::{Condvar, Mutex, Pool};

/// They mostly wait for members.
pub const THREADS: usize = 9;

/// The part of a file that an errand fetches, if it fetches any.
pub type Cargo = Option<(Id, Range<u64>)>;

/// The threads end when this is dropped.
pub struct Errands {
    volume: Arc<Volume>,
    pool: Pool,
    under_way: Arc<UnderWay>,
}

#[derive(Default)]
struct UnderWay {
    cargoes: Mutex<Vec<Cargo>>,
    landed: Condvar,
}

/// Ends the wait for an errand, even one that panics.
struct Landing(Arc<UnderWay>, Cargo);

impl Drop for Landing {
    fn drop(&mut self) {
        let mut cargoes = self.0.cargoes.lock();
        if let Some(index) = cargoes.iter().position(|it| *it == self.1) {
            cargoes.swap_remove(index);
        }
        self.0.landed.notify_all();
    }
}

impl Errands {
    pub fn new(volume: Arc<Volume>) -> Result<Self> {
        let pool = Pool::new("read-ahead", THREADS).map_err(Error::no_thread)?;
        Ok(Self { volume, pool, under_way: Arc::default() })
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// How many are waiting or running.
    pub fn count(&self) -> usize {
        self.under_way.cargoes.lock().len()
    }

    pub fn launch(&self, cargo: Cargo, work: impl FnOnce(&Volume) + Send + 'static) {
        self.under_way.cargoes.lock().push(cargo.clone());
        let (volume, landing) = (self.volume.clone(), Landing(self.under_way.clone(), cargo));
        self.pool.push(move |_| {
            // Dropped in the reverse order, so that whoever is woken finds the volume let go.
            let (_landing, volume) = (landing, volume);
            work(&volume);
        });
    }

    /// Waits until none of these bytes is on its way.
    pub fn await_bytes(&self, id: Id, bytes: &Range<u64>) {
        self.await_all(|cargo| {
            cargo.as_ref().is_some_and(|(other, range)| {
                *other == id && range.start < bytes.end && bytes.start < range.end
            })
        });
    }

    pub fn drain(&self) {
        self.await_all(|_| true);
    }

    fn await_all(&self, is_awaited: impl Fn(&Cargo) -> bool) {
        let UnderWay { cargoes, landed } = &*self.under_way;
        landed.wait_while(&mut cargoes.lock(), |cargoes| cargoes.iter().any(&is_awaited));
    }
}
