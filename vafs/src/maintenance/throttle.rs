//! Pausing jobs and limiting their speed.
//!
//! A pause or limit is meant for the job that is running when it is set or, if none is, for the next job. Later jobs
//! inherit it. But a rebuild does not inherit from another kind of job, because the array is at risk until it ends.

use crate::status::JobKind;

#[derive(Default)]
pub struct Throttle {
    pause: Option<Setting<()>>,
    limit_bytes: Option<Setting<u64>>,
}

#[derive(Clone, Copy)]
struct Setting<T> {
    value: T,
    meant_for: Option<JobKind>,
}

impl<T> Setting<T> {
    fn for_job(self, kind: Option<JobKind>) -> Option<T> {
        let is_inherited = self.meant_for.is_some() && self.meant_for != kind;
        (!is_inherited || kind != Some(JobKind::Rebuild)).then_some(self.value)
    }
}

impl Throttle {
    pub fn pause(&mut self, is_paused: bool, meant_for: Option<JobKind>) {
        self.pause = is_paused.then_some(Setting { value: (), meant_for });
    }

    pub fn limit(&mut self, bytes: Option<u64>, meant_for: Option<JobKind>) {
        self.limit_bytes =
            bytes.filter(|&bytes| bytes > 0).map(|value| Setting { value, meant_for });
    }

    /// Assigns a pause or limit that was set while no job ran to the job that is now due.
    pub fn bind(&mut self, kind: Option<JobKind>) {
        self.pause.iter_mut().for_each(|it| it.meant_for = it.meant_for.or(kind));
        self.limit_bytes.iter_mut().for_each(|it| it.meant_for = it.meant_for.or(kind));
    }

    /// Drops a limit that was set for the rebuild that has just ended, and a pause that came during its last step. The
    /// next rebuild may start by itself after a failure, and should not be held up.
    pub fn end_rebuild(&mut self) {
        self.pause.take_if(|it| it.meant_for == Some(JobKind::Rebuild));
        self.limit_bytes.take_if(|it| it.meant_for == Some(JobKind::Rebuild));
    }

    pub fn is_paused(&self, kind: Option<JobKind>) -> bool {
        self.pause.and_then(|it| it.for_job(kind)).is_some()
    }

    pub fn limit_bytes(&self, kind: Option<JobKind>) -> Option<u64> {
        self.limit_bytes?.for_job(kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_rebuild_is_neither_paused_nor_limited_by_what_was_set_for_the_last() {
        let (mut throttle, rebuild) = (Throttle::default(), Some(JobKind::Rebuild));
        throttle.pause(true, rebuild);
        throttle.limit(Some(1), rebuild);
        assert_eq!((throttle.is_paused(rebuild), throttle.limit_bytes(rebuild)), (true, Some(1)));
        throttle.end_rebuild();
        assert_eq!((throttle.is_paused(rebuild), throttle.limit_bytes(rebuild)), (false, None));
    }
}
