//! An object's policy, and how the object takes a new one.

use super::locked::Locked;
use crate::format::header::Xattrs;
use crate::format::storage_class::StorageClass;
use crate::space::Need;
use crate::types::{Kind, Policy};

impl Locked<'_> {
    pub fn policy(&self) -> Policy {
        self.class().unwrap_or_default().policy
    }

    pub fn has_own_policy(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.has_own_policy)
    }

    /// The policy that it has to take in a directory with this one, if that is another.
    pub fn policy_under(&self, above: Policy) -> Option<Policy> {
        self.inner.as_ref().filter(|inner| !inner.has_own_policy)?;
        // Nothing leads to its other names, which may be under a stronger one.
        let has_others = self.attr().kind != Kind::Directory && self.attr().links > 1;
        let policy = if has_others { above.max(self.policy()) } else { above };
        Some(policy).filter(|&policy| policy != self.policy())
    }

    /// Follows a new name in a directory with this policy. Like the next, it is part of a transaction
    /// that changes more than the record.
    pub fn follow_policy(&mut self, above: Policy) {
        if let Some(policy) = self.policy_under(above) {
            self.take_policy(policy);
        }
    }

    fn take_policy(&mut self, policy: Policy) {
        let has_spill =
            self.inner.as_ref().is_some_and(|it| matches!(it.xattrs, Xattrs::Spilled(_)));
        let Ok((contents, subfiles)) = self.contents() else { return };
        contents.set_class(StorageClass { policy, ..contents.class() });
        let is_all_in_header =
            !contents.is_mirrored() && !has_spill && contents.striped().is_none();
        if !(is_all_in_header && contents.rehome(subfiles, Need::Data).is_ok()) {
            self.mark_policy_pending();
        }
    }

    /// Gives a directory a policy of its own, or else that of the one above.
    pub fn set_own_policy(&mut self, policy: Policy, above: Policy) {
        if let Some(inner) = &mut self.inner {
            inner.has_own_policy = policy != Policy::Inherit;
        }
        self.take_policy(if policy == Policy::Inherit { above } else { policy });
    }

    pub fn mark_policy_pending(&mut self) {
        self.record.is_policy_pending = true;
        self.objects.policy_backlog.mark(self.id());
    }

    pub fn clear_policy_pending(&mut self) {
        self.record.is_policy_pending = false;
    }
}
