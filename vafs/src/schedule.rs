//! The schedule that decides when automatic snapshots are taken, and which of them are kept.

use crate::error::{Error, Result, refuse};
use jiff::tz::TimeZone;
use std::collections::BTreeMap;
use std::fmt;

/// Each period with its length in seconds. Months and years go by the calendar.
const PERIODS: [(&str, i64); 6] = [
    ("minutely", 60),
    ("hourly", 3600),
    ("daily", DAY),
    ("weekly", 7 * DAY),
    ("monthly", 0),
    ("yearly", 0),
];
const DAY: i64 = 86_400;
/// The time from the previous Monday to the start of 1970. Adding it makes weeks begin on Mondays.
const SINCE_MONDAY: i64 = 3 * DAY;
/// If the clock has jumped by more than this since the previous snapshot, it may be wrong.
const LEAP_SECONDS: i64 = 2 * 366 * DAY;
/// The most snapshots that a schedule may keep. It is far more than anyone needs, and well below the limit for a
/// volume.
const MAX_KEPT: u32 = 5000;

/// How many automatic snapshots to keep for each kind of period. With `daily=30`, the first snapshot of each of the
/// last 30 days that have one is kept. Periods are in UTC.
///
/// It is parsed and printed in the form `hourly=24,daily=30`. The default, `none`, takes no snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Schedule([u32; PERIODS.len()]);

/// The number of the hour, day or other period that a time lies in. `kind` is an index into `PERIODS`.
fn period(kind: usize, seconds: i64) -> i64 {
    let date = || {
        let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
        time.to_zoned(TimeZone::UTC).date()
    };
    match PERIODS[kind] {
        ("monthly", _) => i64::from(date().year()) * 12 + i64::from(date().month()),
        ("yearly", _) => date().year().into(),
        (_, len_seconds) => seconds.saturating_add(SINCE_MONDAY).div_euclid(len_seconds),
    }
}

impl Schedule {
    pub(crate) fn of(counts: [u32; PERIODS.len()]) -> Self {
        Self(counts)
    }

    pub(crate) fn counts(self) -> [u32; PERIODS.len()] {
        self.0
    }

    fn kinds(self) -> impl Iterator<Item = (usize, usize)> {
        self.0.into_iter().map(|count| count as usize).enumerate().filter(|it| it.1 > 0)
    }

    /// Whether a snapshot is due, because the current hour, day or other scheduled period has none yet. Times are
    /// seconds since 1970.
    pub(crate) fn is_due(self, taken: &[i64], now: i64) -> bool {
        let lacks = |kind| taken.iter().rev().all(|&time| period(kind, time) != period(kind, now));
        self.kinds().any(|(kind, _)| lacks(kind))
    }

    /// Returns, for each snapshot, whether to keep it. `taken` holds their times, in the order in which they were
    /// taken. Snapshots expire by count and never by age, so a wrong clock cannot delete them all.
    pub(crate) fn keeps(self, taken: &[i64], now: i64) -> Vec<bool> {
        let mut keeps = vec![self == Self::default(); taken.len()];
        for (kind, count) in self.kinds() {
            let mut firsts = BTreeMap::new();
            for (index, &time) in taken.iter().enumerate() {
                firsts.entry(period(kind, time)).or_insert(index);
            }
            let future = firsts.split_off(&(period(kind, now) + 1));
            let past: Vec<usize> = firsts.into_values().rev().collect();
            let has_leapt = matches!(past[..], [last, earlier, ..]
                if taken[last].saturating_sub(taken[earlier]) > LEAP_SECONDS);
            let places = count + usize::from(has_leapt);
            // A snapshot in the future means that either its time or the clock is wrong. Keep it until more than
            // `count` periods have had a snapshot taken after it.
            let is_recent = |&index: &usize| past.iter().filter(|&&it| it > index).count() <= count;
            let recent = future.into_values().filter(is_recent);
            for index in past.iter().copied().take(places).chain(recent) {
                keeps[index] = true;
            }
        }
        keeps
    }
}

impl std::str::FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_ascii_lowercase();
        let mut counts = [None; PERIODS.len()];
        for part in text.split(',').filter(|_| text != "none") {
            let (name, count) = part.split_once('=').unwrap_or((part, ""));
            let Some(kind) = PERIODS.iter().position(|it| it.0 == name.trim()) else {
                let names = PERIODS.map(|it| it.0).join(", ");
                refuse!("{name:?} is none of {names}; write hourly=24,daily=30, say, or none");
            };
            let Ok(count) = count.trim().parse::<u32>() else {
                refuse!("{part:?} does not say how many to keep, as {}=7 would", PERIODS[kind].0);
            };
            if counts[kind].replace(count).is_some() {
                refuse!("{} is given twice", PERIODS[kind].0);
            }
        }
        let counts = counts.map(Option::unwrap_or_default);
        if counts.into_iter().fold(0, u32::saturating_add) > MAX_KEPT {
            refuse!("a schedule keeps at most {MAX_KEPT} snapshots");
        }
        Ok(Self(counts))
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.kinds().map(|(kind, count)| format!("{}={count}", PERIODS[kind].0));
        let text = parts.collect::<Vec<_>>().join(",");
        f.pad(if text.is_empty() { "none" } else { &text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(text: &str) -> i64 {
        format!("{text}:00Z").parse::<jiff::Timestamp>().unwrap().as_second()
    }

    #[test]
    fn a_year_of_hours_leaves_the_first_of_each_recent_period() {
        let schedule: Schedule = "Hourly=2, daily = 2,weekly=1,monthly=3".parse().unwrap();
        let mut taken = Vec::new();
        for now in (seconds("2025-03-05T07:10")..=seconds("2026-01-09T13:40")).step_by(1800) {
            if schedule.is_due(&taken, now) {
                taken.push(now);
                let mut keeps = schedule.keeps(&taken, now).into_iter();
                taken.retain(|_| keeps.next().unwrap());
            }
        }
        let expected = [
            "2025-11-01T00:10",
            "2025-12-01T00:10",
            "2026-01-01T00:10",
            "2026-01-05T00:10",
            "2026-01-08T00:10",
            "2026-01-09T00:10",
            "2026-01-09T12:10",
            "2026-01-09T13:10",
        ];
        assert_eq!(taken, expected.map(seconds));
    }

    #[test]
    fn a_boot_with_a_wrong_clock_costs_no_snapshot_and_its_own_goes_in_the_end() {
        let schedule: Schedule = "daily=2,yearly=2".parse().unwrap();
        let good = ["2025-01-01T00:00", "2026-01-01T00:00", "2026-03-01T00:00"].map(seconds);
        for wrong in ["1970-01-01T00:00", "2099-01-01T00:00"].map(seconds) {
            let mut taken = good.to_vec();
            let mut boot = |now: i64| {
                taken.push(now);
                let mut keeps = schedule.keeps(&taken, now).into_iter();
                taken.retain(|_| keeps.next().unwrap());
                taken.clone()
            };
            assert_eq!(boot(wrong)[..3], good);
            assert_eq!(boot(seconds("2026-03-02T00:00"))[..3], good);
            let years = (2027..2033).map(|year| seconds(&format!("{year}-01-01T00:00")));
            let left = years.map(boot).fold(Vec::new(), |_, left| left);
            assert!(!left.contains(&wrong), "{left:?}");
        }
    }

    #[test]
    fn rules_read_back_as_they_print_and_mistakes_are_refused() {
        for text in ["none", "hourly=24,daily=30,monthly=12"] {
            assert_eq!(text.parse::<Schedule>().unwrap().to_string(), text);
        }
        for text in ["", "hourly", "hourly=-1", "dayly=3", "daily=1,daily=2", "daily=5001", "none,"]
        {
            assert!(text.parse::<Schedule>().is_err(), "{text}");
        }
    }
}
