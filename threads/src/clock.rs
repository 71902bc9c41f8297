//! The time: the system's, or a simulation's.

use crate::scheduler;
use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);

/// The time of day at which every simulation begins, measured from the Unix epoch.
const SIMULATED_EPOCH: Duration = Duration::from_secs(1_700_000_000);

/// A reading of a clock that never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub(crate) Duration);

impl Instant {
    /// The current time.
    pub fn now() -> Self {
        Self(if scheduler::is_active() { scheduler::with(|it| it.now) } else { START.elapsed() })
    }

    /// The time since this instant.
    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }

    /// The time until this instant, or zero if it has passed.
    pub fn remaining(self) -> Duration {
        self - Self::now()
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time))
    }
}

impl Sub for Instant {
    type Output = Duration;
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// The time of day.
pub fn system_time() -> SystemTime {
    match scheduler::is_active() {
        true => SystemTime::UNIX_EPOCH + SIMULATED_EPOCH + Instant::now().0,
        false => SystemTime::now(),
    }
}
