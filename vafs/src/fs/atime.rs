//! Decides when a read updates the access time, and updates it.

use super::Fs;
use crate::commit::Touch;
use crate::objects::Locked;
use crate::types::{Kind, Time};

const SECONDS_A_DAY: i64 = 86_400;

/// When to update the access time: the `noatime`, `relatime` and `strictatime` options of mount(8).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtimeRule {
    Never,
    /// Only if the access time is at least a day old, or is not later than the modification or change time.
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
        // A reader must never wait for a commit, so the update is skipped while the batch is full.
        if is_due
            && !self.array.batches().is_full()
            && let Ok(transaction) = self.array.begin(&mut [object], Touch::Record)
        {
            object.attr_mut().atime = transaction.now();
        }
    }
}
