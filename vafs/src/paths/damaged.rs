//! Finds the paths of damaged objects, in the present tree or in a snapshot.

use super::Paths;
use crate::catalog::{Nesting, SNAPSHOTS_NAME};
use crate::error::Result;
use crate::objects::{Depth, View};
use crate::types::ObjectId;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

impl Paths<'_> {
    /// Like `find_names`, but returns a full path from `top` for each object found, and whether every directory could
    /// be read.
    fn paths_of(
        &self,
        top: View,
        nesting: Nesting,
        ids: &BTreeSet<ObjectId>,
    ) -> (BTreeMap<ObjectId, PathBuf>, bool) {
        let mut found: BTreeMap<ObjectId, PathBuf> =
            ids.get(&top.id).map(|&id| (id, "/".into())).into_iter().collect();
        let is_whole = self.find_names(top, nesting, ids.clone(), |trail, name, id| {
            let names = trail.iter().map(|it| &*it.1).chain([name]);
            found.insert(id, ["/".as_ref()].into_iter().chain(names).collect());
        });
        (found, is_whole)
    }

    /// Finds a path for each of these objects: in the present tree, or else in the newest snapshot that has the object.
    /// An object is only looked for in a tree if `suits` accepts its view there. Also returns whether every directory
    /// could be read.
    fn paths_anywhere(
        &self,
        ids: &BTreeSet<ObjectId>,
        mut suits: impl FnMut(View) -> bool,
    ) -> (BTreeMap<ObjectId, String>, bool) {
        let catalog = self.catalog_store.catalog();
        let volumes: BTreeMap<ObjectId, ObjectId> = ids
            .iter()
            .filter_map(|&id| Some((id, self.objects.class_of(id).ok()?.volume)))
            .collect();
        let snapshots = self.catalog_store.listed(&catalog).rev().map(|it| {
            let volume = catalog.path_of(it.volume).trim_end_matches('/');
            (
                View { id: it.volume, at: it.commit },
                Nesting::Stub,
                format!("{volume}/{SNAPSHOTS_NAME}/{}", it.label.name),
            )
        });
        let (mut found, mut is_whole) = (BTreeMap::new(), true);
        for (top, nesting, prefix) in
            [(self.root(), Nesting::Enter, String::new())].into_iter().chain(snapshots)
        {
            let is_wanted = |&id: &ObjectId| {
                !found.contains_key(&id)
                    && match nesting {
                        Nesting::Enter => suits(self.catalog_store.shown_now(id)),
                        Nesting::Stub => {
                            volumes.get(&id).is_none_or(|&it| it == top.id) && suits(top.of(id))
                        }
                    }
            };
            let (paths, is_read) =
                self.paths_of(top, nesting, &ids.iter().copied().filter(is_wanted).collect());
            found.extend(
                paths.into_iter().map(|it| (it.0, format!("{prefix}{}", it.1.to_string_lossy()))),
            );
            is_whole &= is_read;
        }
        (found, is_whole)
    }

    /// A path of the object to show in a message, or `(inode N)` if none is found.
    pub fn path_of(&self, id: ObjectId) -> String {
        let is_named =
            |View { id, at }| !matches!(self.objects.lock_only(id).named_at(at), Ok(None));
        let (mut found, _) = self.paths_anywhere(&[id].into(), is_named);
        found.remove(&id).unwrap_or_else(|| format!("(inode {})", id.0))
    }

    /// Whether an object that is known to be damaged may be damaged at the commit of `view`. `whole` remembers the
    /// commit at which each object was last found intact, so that only the differences from it have to be read.
    fn is_damaged_at(&self, view: View, whole: &mut BTreeMap<ObjectId, u64>) -> bool {
        let mut object = self.objects.lock_only(view.id);
        match object.named_at(view.at) {
            Err(_) => return true,
            Ok(_) if !object.has_history() => {
                return view.at
                    == self.catalog_store.present(object.class().unwrap_or_default().volume);
            }
            Ok(None) => return false,
            Ok(Some(_)) => drop(object),
        }
        let is_whole = !self.members.history().was_passed_over(view.id)
            && self
                .catalog_store
                .differences()
                .check_readable(view, whole.get(&view.id).copied())
                .is_ok();
        whole.extend(is_whole.then_some((view.id, view.at)));
        !is_whole
    }

    /// Finds a path for each of these damaged objects, records it in the list of damage, and returns the paths. An
    /// object that has no name, or is readable in every tree that names it, is no loss to the user and is dropped from
    /// the list.
    pub fn name_damaged(&self, ids: &BTreeSet<ObjectId>) -> Result<Vec<String>> {
        let mut whole = BTreeMap::new();
        let (mut found, is_whole) =
            self.paths_anywhere(ids, |view| self.is_damaged_at(view, &mut whole));
        self.objects.closing().check()?;
        let name = |&id: &ObjectId| {
            // A replaced member's old disk is kept as long as any damage is listed. So an object that a job had to skip
            // stays listed even without a name, since the old disk may still have it.
            let is_awaited = self.members.history().was_passed_over(id)
                && !self.members.disks().with_predecessor().is_empty()
                && !self
                    .objects
                    .lock(id, Depth::Confirmed)
                    .is_err_and(|error| error.is(Errno::NOENT));
            let path = found
                .remove(&id)
                .or((!is_whole || is_awaited).then(|| format!("(inode {})", id.0)));
            match &path {
                Some(_) => self.members.history().note_damage(id, path.clone()),
                None => self.members.history().clear_damage(id),
            }
            path
        };
        Ok(ids.iter().filter_map(name).collect())
    }
}
