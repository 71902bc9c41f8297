//! From paths to ids and back, by walking the listings.

use crate::error::{Error, Result};
use crate::namespace::{Depth, Volume};
use crate::words::{Id, Kind};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

impl Volume {
    pub fn children(&self, dir: Id) -> Result<Vec<(OsString, Id, Kind)>> {
        let mut dir = self.lock(dir, Depth::Confirmed)?;
        Ok(dir
            .listing()?
            .after(0)
            .map(|(_, it)| (OsStr::from_bytes(it.name).to_owned(), it.id, it.kind))
            .collect())
    }

    /// The object at a path from the root. Symlinks are not followed.
    pub fn resolve(&self, path: &Path) -> Result<(Id, Kind)> {
        let step = |(id, kind): (Id, Kind), component| match component {
            Component::Normal(name) => self
                .lock(id, Depth::Confirmed)?
                .listing()?
                .get(name.as_bytes())
                .ok_or(Errno::NOENT.into()),
            Component::ParentDir => {
                Ok((self.lock(id, Depth::Confirmed)?.parent(), Kind::Directory))
            }
            _ => Ok((id, kind)),
        };
        path.components().try_fold((Id::ROOT, Kind::Directory), step).map_err(|error: Error| {
            match error {
                Error::Posix(errno) => Error::at(path)(std::io::Error::from_raw_os_error(errno)),
                error => error,
            }
        })
    }

    /// Calls `visit` for everything below a directory until it returns false. Returns whether
    /// every directory could be read.
    fn descend(&self, top: Id, mut visit: impl FnMut(&Path, &OsStr, Id) -> bool) -> bool {
        let (mut dirs, mut seen, mut is_whole) =
            (vec![(top, PathBuf::from("/"))], BTreeSet::new(), true);
        while let Some((dir, path)) = dirs.pop() {
            for (name, id, kind) in
                self.children(dir).inspect_err(|_| is_whole = false).unwrap_or_default()
            {
                if !visit(&path, &name, id) {
                    return is_whole;
                }
                if kind == Kind::Directory && seen.insert(id) {
                    dirs.push((id, path.join(name)));
                }
            }
        }
        is_whole
    }

    /// The ids at and below these paths.
    pub fn ids_under(&self, paths: &[PathBuf]) -> Result<RangeSet<u64>> {
        let mut ids = RangeSet::new();
        for path in paths {
            let (top, kind) = self.resolve(path)?;
            ids.insert(top.0..top.0 + 1);
            if kind == Kind::Directory {
                self.descend(top, |_, _, id| {
                    ids.insert(id.0..id.0 + 1);
                    true
                });
            }
        }
        Ok(ids)
    }

    /// Finds a path for each of these damaged objects and lists it. One that has no name is
    /// nobody's loss, and is dropped from the list.
    pub fn name_damaged(&self, ids: &BTreeSet<Id>) -> Vec<String> {
        let mut found: BTreeMap<Id, PathBuf> =
            ids.get(&Id::ROOT).map(|&id| (id, "/".into())).into_iter().collect();
        let is_whole = self.descend(Id::ROOT, |dir, name, id| {
            if ids.contains(&id) {
                found.entry(id).or_insert_with(|| dir.join(name));
            }
            found.len() < ids.len()
        });
        let name = |&id: &Id| {
            let path = found.get(&id).map(|path| path.to_string_lossy().into_owned());
            let path = path.or((!is_whole).then(|| format!("(inode {})", id.0)));
            match &path {
                Some(_) => self.members.note_damage(id, path.clone()),
                None => self.members.clear_damage(id),
            }
            path
        };
        ids.iter().filter_map(name).collect()
    }
}
