//! A compact set of paths. Each directory's name is stored once, however many paths lead through it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// Identifies a path in a `PathTree`.
pub type PathNumber = usize;

#[derive(Default)]
pub struct PathTree {
    /// The parent directory and last component of each path except the root. Path `n` is at index `n - 1`.
    places: Vec<(PathNumber, Rc<OsStr>)>,
    numbers: BTreeMap<(PathNumber, Rc<OsStr>), PathNumber>,
}

impl PathTree {
    pub const ROOT: PathNumber = 0;

    pub fn join(&mut self, dir: PathNumber, name: &OsStr) -> PathNumber {
        let place = (dir, Rc::from(name));
        *self.numbers.entry(place.clone()).or_insert_with(|| {
            self.places.push(place);
            self.places.len()
        })
    }

    pub fn path(&self, mut number: PathNumber) -> PathBuf {
        let mut names = Vec::new();
        while number != Self::ROOT {
            let (dir, name) = &self.places[number - 1];
            names.push(&**name);
            number = *dir;
        }
        names.into_iter().chain(["/".as_ref()]).rev().collect()
    }

    /// Visits every path depth first, sorted by name, with each directory before its contents.
    pub fn visit<E>(
        &self,
        mut each: impl FnMut(PathNumber, &Path) -> Result<(), E>,
    ) -> Result<(), E> {
        let empty = Rc::<OsStr>::from(OsStr::new(""));
        let entries = |dir| self.numbers.range((dir, empty.clone())..(dir + 1, empty.clone()));
        let (mut path, mut dirs) = (PathBuf::from("/"), vec![entries(Self::ROOT)]);
        each(Self::ROOT, &path)?;
        while let Some(dir) = dirs.last_mut() {
            if let Some(((_, name), &number)) = dir.next() {
                path.push(&**name);
                each(number, &path)?;
                dirs.push(entries(number));
            } else {
                dirs.pop();
                path.pop();
            }
        }
        Ok(())
    }
}
