//! When a read moves the access time.

use super::Fs;
use crate::commit::Touch;
use crate::objects::Locked;
use crate::types::{Kind, Time};

const SECONDS_A_DAY: i64 = 86_400;

/// The rules of mount(8).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtimeRule {
    Never,
    /// If it is a day old, or no later than the last change.
    Relative,
    Always,
}

#[derive(Clone, Copy)]
pub struct AtimeRules {
    pub directories: AtimeRule,
    pub others: AtimeRule,
}

impl Fs {
    pub(crate) fn atime_rules(&self) -> AtimeRules {
        *self.atime_rules.lock()
    }

    pub(crate) fn set_atime_rules(&self, rules: AtimeRules) {
        *self.atime_rules.lock() = rules;
    }

    pub(super) fn note_read(&self, object: &mut Locked<'_>) {
        let members = self.array.members();
        let (attr, rules) = (object.attr(), self.atime_rules());
        let rule = if attr.kind == Kind::Directory { rules.directories } else { rules.others };
        if rule == AtimeRule::Never || members.read_only().is_some() {
            return;
        }
        let is_due = rule == AtimeRule::Always
            || attr.atime <= attr.mtime.max(attr.ctime)
            || Time::of_clock().seconds.saturating_sub(attr.atime.seconds) >= SECONDS_A_DAY;
        // A reader never waits for a commit, so behind a backlog it leaves the time alone.
        if is_due
            && !self.array.batches().is_full()
            && let Ok(transaction) = self.array.begin(&mut [object], Touch::Record)
        {
            object.attr_mut().atime = transaction.now();
        }
    }
}
