//! An object's policy, and how an object gets a new policy.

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

    /// The policy that the object must switch to in a directory whose policy is `above`. `None` if it keeps its policy.
    pub fn policy_under(&self, above: Policy) -> Option<Policy> {
        self.inner.as_ref().filter(|inner| !inner.has_own_policy)?;
        // Never weaken the policy of a file with several names. Its other names cannot be found from here, and may be
        // in directories with a stronger policy.
        let has_others = self.attr().kind != Kind::Directory && self.attr().links > 1;
        let policy = if has_others { above.max(self.policy()) } else { above };
        Some(policy).filter(|&policy| policy != self.policy())
    }

    /// Updates the object's policy after it has been given a name in a directory whose policy is `above`. The object
    /// must be in a transaction that changes more than its record.
    pub fn follow_policy(&mut self, above: Policy) {
        if let Some(policy) = self.policy_under(above) {
            self.take_policy(policy);
        }
    }

    /// Sets the policy in the header. An object that lies wholly in its header is moved to the right members at once if
    /// possible. Otherwise its policy is marked as pending, and a job applies it.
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

    /// Gives a directory its own policy. With `Policy::Inherit`, the directory takes its parent's policy `above`
    /// instead. The directory must be in a transaction that changes more than its record.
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
