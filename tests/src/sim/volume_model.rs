//! The model's volumes: what a snapshot of one holds, and what going back to it does to those in it.

use super::model::{Model, Object};
use super::op::Place;
use std::collections::BTreeSet;
use vafs::Id;

impl Model {
    /// The volume that an object belongs to.
    pub fn volume_of(&self, id: Id) -> Id {
        self.homes.get(&id).copied().unwrap_or(Id::ROOT)
    }

    /// The paths of all volumes, the root's first.
    pub fn volume_paths(&self) -> Vec<String> {
        ["/".into()].into_iter().chain(self.volumes.keys().cloned()).collect()
    }

    /// Each name on a path, with what it leads to.
    fn steps(&self, path: &str) -> Vec<(Place, Id)> {
        let mut dir = Id::ROOT;
        let step = |name: &str| {
            let place = (dir, name.into());
            dir = self.find(&place).expect("a path of the model");
            (place, dir)
        };
        path.split('/').filter(|name| !name.is_empty()).map(step).collect()
    }

    fn root_of(&self, path: &str) -> Id {
        self.volumes.get(path).copied().unwrap_or(Id::ROOT)
    }

    /// The names that lead to volumes.
    fn anchors(&self) -> BTreeSet<(Place, Id)> {
        self.volumes.keys().flat_map(|path| self.steps(path)).collect()
    }

    pub(super) fn is_anchor(&self, id: Id) -> bool {
        self.anchors().iter().any(|it| it.1 == id)
    }

    /// An outer volume must come before those in it.
    pub(super) fn found_volume(&mut self, path: &str) {
        let root = self.steps(path).pop().expect("a volume has a name").1;
        self.volumes.insert(path.into(), root);
        let cover = Object { xattrs: self[root].xattrs.clone(), ..Object::new(self[root].facts) };
        self.covers.insert(root, cover);
        let mut below = vec![root];
        while let Some(id) = below.pop() {
            self.homes.insert(id, root);
            below.extend(self[id].entries.values());
        }
    }

    /// An array does not tell what its snapshots would show of a volume, so a picture of it lacks that.
    pub(super) fn recall_covers(&mut self, earlier: &Self) {
        for (root, cover) in &mut self.covers {
            earlier.covers.get(root).into_iter().for_each(|old| cover.clone_from(old));
        }
    }

    pub(super) fn dissolve(&mut self, path: &str) -> Place {
        let (place, root) = self.steps(path).pop().expect("a volume has a name");
        self.volumes.remove(path);
        *self.edit(root) = self.covers[&root].clone();
        self.homes.insert(root, self.volume_of(place.0));
        place
    }

    pub(super) fn take_snapshot(&mut self, path: &str) {
        let root = self.root_of(path);
        let mut objects = self.objects.clone();
        objects.retain(|&id, object| object.facts.links > 0 && self.volume_of(id) == root);
        for (_, id) in
            self.anchors().into_iter().filter(|((dir, _), _)| self.volume_of(*dir) == root)
        {
            objects.entry(id).or_insert_with(|| self.covers[&id].clone().into());
        }
        let index = self.snapshots.partition_point(|it| *it.top <= *path);
        self.snapshots.insert(index, Self { objects, top: path.into(), ..Self::default() }.into());
    }

    /// The names in a snapshot's volume that lead to others.
    fn anchors_in(&self, snapshot: &Self) -> Vec<(Place, Id)> {
        let root = self.root_of(&snapshot.top);
        self.anchors().into_iter().filter(|((dir, _), _)| self.volume_of(*dir) == root).collect()
    }

    /// Whether going back to a snapshot would move or replace a volume.
    pub(super) fn is_volume_in_the_way(&self, index: usize) -> bool {
        let target = &self.snapshots[index];
        let is_moved = |(place, id): &(Place, Id)| {
            target.find(place) != target.objects.contains_key(id).then_some(*id)
        };
        self.anchors_in(target).iter().any(is_moved)
    }

    pub(super) fn roll_back(&mut self, index: usize) {
        let target = self.snapshots[index].clone();
        let (root, anchors) = (self.root_of(&target.top), self.anchors_in(&target));
        self.take_snapshot(&target.top);
        let own: Vec<Id> =
            self.objects.keys().copied().filter(|&id| self.volume_of(id) == root).collect();
        for id in own.into_iter().filter(|id| !target.objects.contains_key(id)) {
            let object = self.edit(id);
            object.facts.links = if anchors.iter().any(|it| it.1 == id) { 2 } else { 0 };
            object.entries.clear();
        }
        for (&id, object) in &target.objects {
            if id == root || !self.volumes.values().any(|&nested| nested == id) {
                self.objects.insert(id, object.clone());
                self.homes.insert(id, root);
            }
        }
        for ((dir, name), id) in anchors {
            let dir = self.edit(dir);
            dir.facts.links += u32::from(dir.entries.insert(name, id).is_none());
        }
    }
}
