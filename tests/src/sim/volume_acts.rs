//! The acts of a story that make volumes and set policies, and the checks that go with them.

use super::data::BLOCK_BYTES;
use super::model::Object;
use super::op::Op;
use super::seeds::trace;
use super::story::Story;
use super::trial::{Step, Trial};
use super::workload::weighted;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use vafs::{Id, InodeFlags, Kind, New, Policy, VolumeLimits};

const MAX_VOLUMES: usize = 3;
const INLINE_XATTR_BYTES: u64 = 2048;

impl Story {
    fn directories(&self) -> Vec<(PathBuf, Id)> {
        let model = self.trial.model();
        let below = model.paths().into_iter().filter(|(_, id)| model[*id].is_dir());
        [(PathBuf::new(), Id::ROOT)].into_iter().chain(below).collect()
    }

    pub(super) fn change_volumes(&mut self) -> Step {
        if !self.has_volumes || self.trial.may_be_full && !self.is_cramped {
            return Ok(());
        }
        let model = self.trial.model();
        let is_plain = |id: Id| (model[id].facts.flags - InodeFlags::NO_DUMP).is_empty();
        let is_bare = |(path, root): &(&String, &Id)| {
            let parent = model.place_of(**root).expect("a volume has a name").0;
            model[**root].entries.is_empty()
                && is_plain(**root)
                && is_plain(parent)
                && model.snapshots.iter().all(|it| it.top != **path)
        };
        if let Some((path, _)) = model.volumes.iter().find(is_bare).filter(|_| self.rng.bool()) {
            return self.trial.perform(Op::DeleteVolume(path.clone())).map(drop);
        }
        let is_text =
            |path: &Path| path.to_str().is_some_and(|it| it.len() < 600 && !it.contains('\n'));
        let dirs: Vec<_> = self.directories().into_iter().filter(|it| is_text(&it.0)).collect();
        let (path, dir) =
            self.rng.choice(dirs).filter(|_| self.rng.bool()).unwrap_or((PathBuf::new(), Id::ROOT));
        let name = self.rng.char('a'..'j').to_string();
        let path = Path::new("/").join(path).join(&name).display().to_string();
        let make = Op::Make((dir, name.into()), New::new(Kind::Directory, 0o750));
        if model.volumes.len() >= MAX_VOLUMES || self.trial.perform(make)?.is_none() {
            return Ok(());
        }
        let mut limits = VolumeLimits::default();
        limits.quota_bytes =
            weighted(&mut self.rng, &[(2, None), (1, Some(1 << 40)), (1, Some(300 << 10))]);
        limits.reserved_bytes = weighted(&mut self.rng, &[(2, 0), (1, 200 << 10)]);
        self.trial.has_quotas |= limits.quota_bytes.is_some_and(|bytes| bytes < 1 << 30);
        if self.is_cramped && self.trial.fs().capacity().free_bytes < 8 * limits.reserved_bytes {
            limits.reserved_bytes = 0;
        }
        self.trial.perform(Op::MakeVolume(path, limits)).map(drop)
    }

    pub(super) fn change_policy(&mut self) -> Step {
        if !self.has_policies || self.trial.may_be_full && !self.is_cramped {
            return Ok(());
        }
        let status = self.trial.fs().status();
        let count = status.members.iter().filter(|it| !it.leaving).count() as u8;
        let parity = Policy::Parity(self.rng.u8(status.parity..count));
        let policy =
            weighted(&mut self.rng, &[(3, parity), (2, Policy::Mirror), (1, Policy::Inherit)]);
        let dirs = self.directories();
        let (path, _) = self.rng.choice(dirs).expect("the root");
        trace(format_args!("{path:?} gets the policy {policy}"));
        self.unless_cramped(self.trial.fs().set_policy(&path, policy))
    }
}

/// The blocks that large xattrs take, by the encoding of `docs/design/format.md`.
fn spill_blocks(object: &Object) -> u64 {
    let with_len = |len: usize| u64::from(len.max(1).ilog2() / 7 + 1) + len as u64;
    let bytes: u64 =
        1 + object.xattrs.iter().map(|it| with_len(it.0.len()) + with_len(it.1.len())).sum::<u64>();
    if bytes > INLINE_XATTR_BYTES { bytes.div_ceil(BLOCK_BYTES) } else { 0 }
}

impl Trial {
    /// What each volume says that it holds is what its objects add up to, by the rule of the manual.
    pub fn verify_quota_counts(&self) -> Step {
        let mut counts = BTreeMap::<Id, u64>::new();
        for (&id, object) in
            self.model.objects.iter().filter(|it| self.model.volume_of(*it.0) != Id::ROOT)
        {
            let attr = self.expect(self.fs().attr(id))?;
            let blocks =
                if object.is_dir() { attr.size_bytes / BLOCK_BYTES } else { attr.used_blocks };
            let blocks =
                (blocks + u64::from(!object.xattrs.is_empty())).max(1) + spill_blocks(object);
            *counts.entry(self.model.volume_of(id)).or_default() += blocks * BLOCK_BYTES;
        }
        let said: Vec<_> =
            self.fs().volumes().into_iter().map(|it| (it.path, it.used_bytes)).collect();
        let counted: Vec<_> =
            self.model.volumes.iter().map(|(path, root)| (path.clone(), counts[root])).collect();
        assert!(
            said == counted || self.array.machine.has_stopped(),
            "volumes hold {said:?}, and not {counted:?}"
        );
        Ok(())
    }

    /// Each object lies as the nearest policy above it asks. No job may be left.
    pub fn verify_policies(&self) -> Step {
        let mut wanted =
            BTreeMap::from([(PathBuf::new(), self.expect(self.fs().policy("".as_ref()))?)]);
        let mut paths = self.model.paths();
        let root = wanted[Path::new("")].clone();
        let mut is_unruled = root.array_default;
        for path in paths.keys() {
            let own = self.expect(self.fs().policy(path))?;
            is_unruled &= own.array_default;
            let above = wanted[path.parent().expect("it has a name")].clone();
            wanted.insert(path.clone(), if own.set_here { own } else { above });
        }
        paths.retain(|_, id| !is_unruled && !self.model[*id].is_dir());
        for (path, id) in paths {
            let (found, parity) =
                (self.expect(self.fs().inspect(&path))?, usize::from(wanted[&path].parity));
            let copies = found.subfiles.iter().filter(|it| it.has_header).count();
            let parities = found.ranges.iter().map(|it| it.members.len() - usize::from(it.data));
            // One that has had other names may keep their policy.
            let is_right = |own: usize| own == usize::from(found.policy.parity) && own >= parity;
            assert!(
                copies > parity && parities.clone().all(is_right),
                "{id:?} is to have parity {parity}: {found:#?}"
            );
        }
        Ok(())
    }
}
