//! The lease record. Each member of a shared array holds one, which says which host owns the array.

use super::wire::{Reader, Writer};
use std::time::Duration;

const MAX_HOST_BYTES: usize = 255;
pub const MAX_TERM: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The host is trying to become the owner, and may still lose to another host.
    Claimed,
    Held,
    Released,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeaseRecord {
    /// Rises from each owner to the next.
    pub tenure: u64,
    pub stage: Stage,
    /// A random number that is chosen for each claim.
    pub token: u64,
    /// Rises with each renewal.
    pub renewals: u64,
    /// How long another host must see this record unchanged before it may claim the array.
    pub term: Duration,
    pub host: String,
}

impl LeaseRecord {
    /// For an array that nobody has owned yet.
    pub fn unowned() -> Self {
        Self {
            tenure: 0,
            stage: Stage::Released,
            token: 0,
            renewals: 0,
            term: Duration::ZERO,
            host: String::new(),
        }
    }

    /// Picks the record that shows the current state: the one with the highest tenure, and then the latest stage.
    pub fn newest<'a>(records: impl IntoIterator<Item = &'a Self>) -> Option<&'a Self> {
        records.into_iter().max_by_key(|it| (it.tenure, it.stage))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(self.tenure).number(self.stage as u8).word(self.token).number(self.renewals);
        out.number(self.term.as_millis() as u64);
        out.bytes(&self.host.as_bytes()[..self.host.floor_char_boundary(MAX_HOST_BYTES)]);
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut from = Reader(bytes);
        Some(Self {
            tenure: from.counter()?,
            stage: *[Stage::Claimed, Stage::Held, Stage::Released].get(from.number::<usize>()?)?,
            token: from.word()?,
            renewals: from.counter()?,
            term: Duration::from_millis(from.at_most(MAX_TERM.as_millis() as u64)?),
            host: from.text().filter(|host| host.len() <= MAX_HOST_BYTES)?,
        })
    }
}
