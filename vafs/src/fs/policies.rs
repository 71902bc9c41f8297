//! Shows and sets policies. A directory's policy says how much redundancy the files below it get.

use super::Fs;
use crate::commit::Touch;
use crate::error::{Result, refuse};
use crate::format::storage_class::StorageClass;
use crate::format::superblock::Features;
use crate::format::usage::Usage;
use crate::maintenance::mark_policy_pending;
use crate::objects::{Depth, Locked};
use crate::space::Need;
use crate::status::Redundancy;
use crate::stripe::PRESENT;
use crate::types::{Kind, ObjectId, Policy, Size};
use rustc_hash::FxHashSet;
use std::path::Path;

impl Fs {
    /// Returns the redundancy that the policy of the object at `path` asks for. `path` is relative to the array's root.
    pub fn policy(&self, path: &Path) -> Result<Redundancy> {
        Ok(self.redundancy(
            &self.array.lock(self.array.paths().resolve(path)?.0.id, Depth::Confirmed)?,
        ))
    }

    pub(super) fn redundancy(&self, object: &Locked<'_>) -> Redundancy {
        let (members, policy) = (self.array.members(), object.policy());
        Redundancy {
            parity: policy.parity(members.staying().len(), members.parity()) as u8,
            mirror: policy == Policy::Mirror,
            array_default: policy == Policy::Inherit,
            set_here: object.has_own_policy(),
        }
    }

    /// Sets the policy of the directory at `path`, which is relative to the array's root, and starts a job that
    /// restripes everything below it. Once any policy has been set, a release of vafs that does not support policies
    /// can only read the array.
    pub fn set_policy(&self, path: &Path, policy: Policy) -> Result<()> {
        let array = &self.array;
        array.members().writable()?;
        let (dir, kind) = array.paths().resolve(path)?;
        if kind != Kind::Directory || dir.at != PRESENT {
            refuse!(
                "{path:?} is not a directory, or is in a snapshot, so it cannot be given a policy"
            );
        }
        if policy == Policy::Inherit && !array.members().has_feature(Features::POLICIES) {
            return Ok(());
        }
        let parent = array.lock(dir.id, Depth::Confirmed)?.parent();
        let above = if dir.id == ObjectId::ROOT {
            Policy::Inherit
        } else {
            array.objects().class_of(parent)?.policy
        };
        self.check_policy(policy)?;
        self.check_room_below(dir.id, if policy == Policy::Inherit { above } else { policy })?;
        array.committer().require_feature(Features::POLICIES)?;
        self.start_job(|| {
            while !self.change(&[dir.id], Need::Relief, || self.try_set_policy(dir.id, policy))? {}
            self.mark_way_to(dir.id).and_then(|()| array.committer().commit())
        })
    }

    fn check_policy(&self, policy: Policy) -> Result<()> {
        let (count, least) = (self.array.members().staying().len(), self.array.members().parity());
        match policy {
            Policy::Parity(parity) if usize::from(parity) < least => refuse!(
                "parity {parity} is below the array's {least}; a policy can only add parity, and `vafs reshape` lowers the array's"
            ),
            Policy::Parity(parity) if usize::from(parity) >= count => refuse!(
                "parity {parity} needs at least {} members, and the array has {count}; the most is {}",
                u32::from(parity) + 1,
                count - 1
            ),
            _ => Ok(()),
        }
    }

    /// Stores the policy in the directory's header. Returns false, and changes nothing, if the directory was moved
    /// before it and its parent were locked. The caller then tries again.
    fn try_set_policy(&self, id: ObjectId, policy: Policy) -> Result<bool> {
        let parent = self.array.lock(id, Depth::Confirmed)?.parent();
        let mut lock_set = self.lock_all([id, parent].into_iter());
        lock_set.deepen(Depth::Confirmed)?;
        let above =
            if id == ObjectId::ROOT { Policy::Inherit } else { lock_set.get(parent).policy() };
        let dir = lock_set.get(id);
        if dir.parent() != parent {
            return Ok(false);
        }
        let _transaction = self.array.begin(&mut [&mut *dir], Touch::Storage)?;
        dir.set_own_policy(policy, above);
        Ok(true)
    }

    /// Marks the policy as pending on each large ancestor of the directory `id`. A large directory that was written
    /// before the array had any policy has the index nodes of its checksum tree on only M+1 members. The job copies
    /// them to the other members, so that files with more parity stay reachable.
    fn mark_way_to(&self, mut id: ObjectId) -> Result<()> {
        let mut seen = FxHashSet::default();
        while id != ObjectId::ROOT && seen.insert(id) {
            id = self.array.lock(id, Depth::Confirmed)?.parent();
            if self.array.objects().attr_of(id.into())?.size_bytes
                > self.array.members().sizing().segment_bytes()
            {
                mark_policy_pending(&self.array, id)?;
            }
        }
        Ok(())
    }

    /// Fails unless there is enough space to give `policy` to the files below `top` that would inherit it.
    fn check_room_below(&self, top: ObjectId, policy: Policy) -> Result<()> {
        let (array, members) = (&self.array, self.array.members());
        let count = members.staying().len();
        let parity = policy.parity(count, members.parity());
        let (mut dirs, mut seen) = (vec![top], FxHashSet::default());
        let (mut raised, mut more_raw_bytes) = (Usage::default(), 0);
        while let Some(dir) = dirs.pop() {
            for children in array.paths().children(dir.into()).flatten() {
                let ids: Vec<ObjectId> = children.iter().map(|child| child.id).collect();
                array.objects().prefetch_headers(&ids, |_| true);
                for object in ids.into_iter().filter_map(|id| array.lock(id, Depth::Confirmed).ok())
                {
                    let (attr, old) =
                        (object.attr(), object.policy().parity(count, members.parity()));
                    let may_come_again = attr.links > 1;
                    if object.has_own_policy() || may_come_again && !seen.insert(attr.id) {
                        continue;
                    } else if attr.kind == Kind::Directory {
                        dirs.push(attr.object_id());
                    } else if old < parity {
                        let usage = Usage::of(&attr) + object.kept_usage();
                        raised = raised + usage;
                        more_raw_bytes +=
                            usage.raw_bytes(count, parity) - usage.raw_bytes(count, old);
                    }
                }
            }
            array.closing().check()?;
        }
        array.space().refresh();
        // Compare in bytes of data at the new parity, not in raw bytes, because members of unequal size may hold less
        // than the sum of their free space suggests.
        let needed_bytes = more_raw_bytes / count as u64 * (count - parity) as u64;
        let free_bytes = array
            .space()
            .capacity_for(StorageClass { policy, ..array.objects().class_of(top)? })
            .free_bytes;
        if needed_bytes > free_bytes {
            let raw = |bytes: u64| Size(bytes / (count - parity) as u64 * count as u64);
            refuse!(
                "with parity {parity}, the {} of files there need {} more on the members, which have space \
                 for {}; nothing was changed",
                Size(raised.bytes()),
                raw(needed_bytes),
                raw(free_bytes)
            );
        }
        Ok(())
    }
}
