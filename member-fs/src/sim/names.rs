//! The directory entries of one simulated disk. It keeps the written state, the durable state, and the unsynced *moves*
//! (creations, removals and renames) that lead from the durable to the written.
//!
//! Each move is atomic. Any subset of the unsynced moves may survive a power cut, as long as the result is a tree.

use super::luck::Luck;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};

pub(super) const ROOT: u64 = 2;

/// A directory's inode and a name in it.
pub(super) type Place = (u64, OsString);

/// A name made (no `from`), removed (no `to`) or renamed.
#[derive(Clone)]
pub(super) struct Move {
    pub inode: u64,
    pub is_dir: bool,
    pub from: Option<Place>,
    pub to: Option<Place>,
}

impl Move {
    fn places(&self) -> impl Iterator<Item = &Place> {
        self.from.iter().chain(&self.to)
    }
}

#[derive(Clone, Default)]
pub(super) struct Tree {
    entries: BTreeMap<u64, BTreeMap<OsString, u64>>,
    parents: BTreeMap<u64, u64>,
}

impl Tree {
    pub fn get(&self, dir: u64, name: &OsStr) -> Option<u64> {
        self.entries.get(&dir)?.get(name).copied()
    }

    pub fn list(&self, dir: u64) -> impl Iterator<Item = (&OsString, u64)> {
        self.entries.get(&dir).into_iter().flatten().map(|(name, &inode)| (name, inode))
    }

    /// Whether `dir` is `ancestor` or lies below it.
    pub fn is_within(&self, dir: u64, ancestor: u64) -> bool {
        let mut upwards = std::iter::successors(Some(dir), |dir| self.parents.get(dir).copied());
        upwards.any(|dir| dir == ancestor)
    }

    /// Whether a move still makes sense although some earlier ones were lost.
    fn allows(&self, step: &Move) -> bool {
        let is_there =
            step.from.as_ref().map(|(dir, name)| self.get(*dir, name) == Some(step.inode));
        match &step.to {
            None => is_there == Some(true) && self.list(step.inode).next().is_none(),
            Some((dir, name)) => {
                let has_other_name =
                    is_there != Some(true) && self.parents.contains_key(&step.inode);
                self.get(*dir, name).is_none()
                    && !has_other_name
                    && self.is_within(*dir, ROOT)
                    && !self.is_within(*dir, step.inode)
            }
        }
    }

    fn apply(&mut self, step: &Move) {
        if let Some((dir, name)) = &step.from
            && self.get(*dir, name) == Some(step.inode)
        {
            self.entries.entry(*dir).or_default().remove(name);
            self.parents.remove(&step.inode);
        }
        if let Some((dir, name)) = &step.to {
            self.entries.entry(*dir).or_default().insert(name.clone(), step.inode);
            self.parents.extend(step.is_dir.then_some((step.inode, *dir)));
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Names {
    pub written: Tree,
    durable: Tree,
    unsynced: Vec<Move>,
}

impl Names {
    pub fn change(&mut self, step: Move) {
        self.written.apply(&step);
        self.unsynced.push(step);
    }

    /// Makes the moves in one directory durable, along with the earlier moves that they depend on. The directory's own
    /// name does not become durable, unless one of those moves is a rename.
    pub fn sync(&mut self, dir: u64) {
        let (mut dirs, mut places, mut all_dirs) = (BTreeSet::from([dir]), BTreeSet::new(), false);
        let mut needed = Vec::new();
        for step in self.unsynced.iter().rev() {
            let is_needed = (all_dirs && step.is_dir)
                || step.places().any(|place| dirs.contains(&place.0) || places.contains(place));
            if is_needed {
                places.extend(step.places());
                all_dirs |= step.from.is_some() && step.to.is_some();
                dirs.extend((step.is_dir && step.to.is_none()).then_some(step.inode));
            }
            needed.push(is_needed);
        }
        let steps = self.unsynced.extract_if(.., |_| needed.pop() == Some(true));
        steps.for_each(|step| self.durable.apply(&step));
    }

    pub fn sync_all(&mut self) {
        self.unsynced.drain(..).for_each(|step| self.durable.apply(&step));
    }

    /// Keeps some of the unsynced moves. Returns the link count of each inode that has a name.
    pub fn crash(&mut self, luck: &mut Luck) -> BTreeMap<u64, u64> {
        let odds = luck.odds();
        for step in self.unsynced.drain(..) {
            if luck.survives(odds) && self.durable.allows(&step) {
                self.durable.apply(&step);
            }
        }
        let (mut links, mut to_visit) = (BTreeMap::from([(ROOT, 1)]), vec![ROOT]);
        while let Some(dir) = to_visit.pop() {
            for (_, inode) in self.durable.list(dir) {
                *links.entry(inode).or_default() += 1;
                to_visit.push(inode);
            }
        }
        self.durable.entries.retain(|dir, _| links.contains_key(dir));
        self.durable.parents.retain(|dir, _| links.contains_key(dir));
        self.written = self.durable.clone();
        links
    }
}
