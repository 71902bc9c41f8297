//! Checks what lies on the members of a healthy array: the plain tree, and nothing to repair.

use super::array::subfile;
use super::data::BLOCK_BYTES;
use super::trial::{Step, Trial};
use member_fs::sim::Disk;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// In the root of a member these names are taken, so what has them in the array lies elsewhere.
fn is_reserved(path: &Path) -> bool {
    path.starts_with(".vafs") || path.starts_with("lost+found")
}

fn subfiles(disk: &Disk) -> impl Iterator<Item = PathBuf> + use<> {
    let files = disk.walk().into_iter().filter(|(_, stat)| stat.kind == member_fs::Kind::File);
    files.map(|(path, _)| path).filter(|path| path.starts_with(".vafs/objects"))
}

impl Trial {
    /// A scrub finds nothing to repair. If it does, the panic says which pages it changed.
    pub fn verify_scrub_is_clean(&self) -> Step {
        // A name that was refused may fit by now, and a dry run cannot tell whether it would.
        if self.has_limits {
            self.scrub(false)?;
        }
        let repairs = self.scrub(!self.has_limits)?;
        if repairs > 0 {
            let before = self.pages();
            self.scrub(false)?;
            let after = self.pages();
            let changed: BTreeSet<_> =
                before.symmetric_difference(&after).map(|page| (&page.0, page.1)).collect();
            let events =
                self.fs().status().events.into_iter().filter(|event| event.kind == "repair");
            let events: Vec<_> = events.map(|event| event.message).collect();
            panic!("a scrub repairs {repairs} things, in the pages {changed:?}\n{events:#?}");
        }
        Ok(())
    }

    /// Each page of each subfile, with its path and its row.
    fn pages(&self) -> BTreeSet<(PathBuf, u64, Vec<u8>)> {
        let mut pages = BTreeSet::new();
        for disk in &self.array.disks {
            for path in &subfiles(disk).collect::<Vec<_>>() {
                let found = disk.pages(path).into_iter();
                pages.extend(
                    found.map(|(at, page)| (disk.path().join(path), at / BLOCK_BYTES, page)),
                );
            }
        }
        pages
    }

    /// A name whose record was lost to a power cut or to rot can no longer be proved the array's,
    /// so it outlives its removal and is reported as a stray. Deletes those, as an owner would.
    /// If `may_repair`, the scrub may also remove one whose record catch-up has since restored.
    pub(super) fn delete_reported_strays(&self, may_repair: bool) -> Step {
        let (paths, disks) = (self.model.paths(), &self.array.disks);
        let extras = |disk: &Disk| {
            let names = disk.walk().into_iter().map(|(path, _)| path);
            names.filter(|path| !is_reserved(path) && !paths.contains_key(path)).collect::<Vec<_>>()
        };
        if disks.iter().any(|disk| !extras(disk).is_empty()) {
            self.expect(self.fs().scrub(!may_repair, &[]))?;
            let strays = self.finish_jobs()?.strays;
            for disk in disks {
                let is_reported = |path: &&PathBuf| {
                    let path = PathBuf::from(&*disk.path().join(path).to_string_lossy());
                    strays.iter().any(|stray| path.starts_with(stray))
                };
                extras(disk).iter().rev().filter(is_reported).for_each(|path| disk.delete(path));
            }
        }
        Ok(())
    }

    /// No member keeps a subfile of something that is gone. Besides its own, an object may have
    /// one for its extended attributes.
    pub fn verify_nothing_is_left_over(&self) {
        let trees = || self.model.snapshots.iter().map(|it| &**it).chain([&self.model]);
        let objects = || trees().flat_map(|tree| &tree.objects);
        let expected: BTreeSet<_> = objects().map(|(id, _)| subfile(*id)).collect();
        // The catalog stays, and each snapshot has its dead list.
        let own = usize::from(self.has_catalog) + self.model.snapshots.len();
        let own = own + if self.model.snapshots.is_empty() { 0 } else { self.nameless_spills };
        let most = own + objects().filter(|(_, object)| !object.xattrs.is_empty()).count();
        for disk in &self.array.disks {
            let others: Vec<_> = subfiles(disk).filter(|path| !expected.contains(path)).collect();
            assert!(others.len() <= most, "{:?} keeps {others:?}", disk.path());
        }
    }

    /// Each member has the model's directories, and under each other name that object's subfile.
    /// The array must be healthy and synced.
    pub fn verify_plain_trees(&self) {
        let mut paths = self.model.paths();
        paths.retain(|path, _| !is_reserved(path));
        for disk in &self.array.disks {
            let stats: BTreeMap<_, _> = disk.walk().into_iter().collect();
            let found: Vec<_> = stats.keys().filter(|path| !is_reserved(path)).collect();
            let mut paths = paths.clone();
            paths.retain(|path, _| !self.has_limits || stats.contains_key(path));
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
