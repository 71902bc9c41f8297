//! Decides which unsynced changes survive a power cut.
//!
//! Tossing a fair coin for every change would almost never keep all of a long write, or all but one page of it, and
//! those are the cases that fool recovery. So each disk, and often each file, draws its own odds of survival.

use fastrand::Rng;

/// The chance that an unsynced change survives, in percent.
#[derive(Clone, Copy)]
pub(super) struct Odds(u8);

pub(super) struct Luck {
    rng: Rng,
    /// The odds of the whole disk, unless each file draws its own.
    shared: Option<Odds>,
}

impl Luck {
    pub fn new(rng: Rng) -> Self {
        let mut luck = Self { rng, shared: None };
        luck.shared = luck.toss().then(|| luck.odds());
        luck
    }

    /// The odds for one file, one record, or the names of the disk.
    pub fn odds(&mut self) -> Odds {
        const PERCENT: [u8; 8] = [0, 0, 20, 50, 80, 95, 100, 100];
        self.shared.unwrap_or_else(|| Odds(PERCENT[self.rng.usize(..PERCENT.len())]))
    }

    pub fn survives(&mut self, odds: Odds) -> bool {
        self.rng.u8(..100) < odds.0
    }

    /// Decides whether a page that did not survive whole is torn, so that some of its sectors survive.
    pub fn tears(&mut self, odds: Odds) -> bool {
        odds.0 > 0 && self.rng.u8(..3) == 0
    }

    pub fn toss(&mut self) -> bool {
        self.rng.bool()
    }
}
