//! Checks what a person would see on the members: the array's own tree, and nothing left over.

use super::array::subfile;
use super::trial::Trial;
use std::collections::BTreeMap;
use std::path::Path;

/// In the root of a member these names are taken, so what has them in the array lies elsewhere.
fn is_reserved(path: &Path) -> bool {
    path.starts_with(".vafs") || path.starts_with("lost+found")
}

impl Trial {
    /// Each member has the model's directories, and under each other name that object's subfile.
    /// The array must be healthy and synced.
    pub fn verify_plain_trees(&self) {
        let mut paths = self.model.paths();
        paths.retain(|path, _| !is_reserved(path));
        for disk in &self.array.disks {
            let stats: BTreeMap<_, _> = disk.walk().into_iter().collect();
            let found: Vec<_> = stats.keys().filter(|path| !is_reserved(path)).collect();
            assert_eq!(found, paths.keys().collect::<Vec<_>>(), "the names on {:?}", disk.path());
            for (path, id) in &paths {
                let own = stats.get(&subfile(*id)).map(|stat| stat.inode);
                let is_right = match self.model[*id].is_dir() {
                    true => stats[path].kind == member_fs::Kind::Directory,
                    false => Some(stats[path].inode) == own,
                };
                assert!(is_right, "{path:?} on {:?} is not {id:?}", disk.path());
            }
        }
    }
}
