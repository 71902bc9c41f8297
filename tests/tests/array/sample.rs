//! An array with a tree of every kind of object in it, and the same tree on an ordinary
//! filesystem to check it against.

use crate::members::overwrite;
use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::Path;
use vafs_tests::rig::{Array, Entry, Format, KIB, MIB, Tree, noise, sh};

/// Two members on ext4 and two on XFS.
pub const MIXED_DISKS: [(Format, u64); 4] =
    [(Format::Ext4, 300), (Format::Xfs, 300), (Format::Ext4, 300), (Format::Xfs, 300)];
/// The size of `large`.
pub const LARGE_BYTES: u64 = 3 * MIB + 777;

pub struct Sample {
    pub array: Array,
    /// What the mount must show.
    pub tree: Tree,
    changes: u64,
}

impl Sample {
    pub fn new(data: usize, parity: usize) -> Self {
        Self::on(Array::mounted(data, parity))
    }

    pub fn on(array: Array) -> Self {
        let source = array.dir().join("source");
        populate(&source);
        sh(array.dir(), "cp -a source/. mnt").ok();
        Tree::read(source).assert_is_copied_to(array.mnt());
        let mut sample = Self { array, tree: Tree::default(), changes: 0 };
        sample.apply(|_| {});
        sample
    }

    /// Does the same to the mount and to the ordinary tree, and syncs.
    pub fn apply(&mut self, edit: impl Fn(&Path)) {
        let source = self.array.dir().join("source");
        edit(&source);
        edit(&self.array.mnt());
        self.array.vafs(&["sync"]).ok();
        self.tree = Tree::read(self.array.mnt());
        let timeless =
            |it: &Entry| Entry { mtime: (0, 0), identity: Default::default(), ..it.clone() };
        Tree::read(source).assert_matches(&self.tree, timeless);
    }

    /// Overwrites, appends, truncates, creates, renames and deletes, differently each time.
    pub fn change(&mut self) {
        self.changes += 1;
        let round = self.changes;
        self.apply(|root| {
            overwrite(&root.join("large"), round * 70_001 % (2 * MIB), &noise(round, 200 * KIB));
            let growing = root.join("docs/growing");
            overwrite(&growing, growing.metadata().unwrap().len(), &noise(round, 5000));
            let shrinking = File::options().write(true).open(root.join("docs/shrinking"));
            shrinking.unwrap().set_len(300 * KIB - round * 1000).unwrap();
            fs::remove_dir_all(root.join("old")).unwrap();
            fs::rename(root.join("new"), root.join("old")).unwrap();
            fs::create_dir(root.join("new")).unwrap();
            fs::write(root.join(format!("new/{round}")), noise(round, 100 * KIB)).unwrap();
            fs::write(root.join("new/draft"), noise(round, 900)).unwrap();
            fs::rename(root.join("new/draft"), root.join("small")).unwrap();
            chown(root.join("docs"), Some(round as u32), None).unwrap();
        });
    }

    /// Adds a file of several segments.
    pub fn add_bulk(&mut self, size_mib: u64) {
        let bytes = noise(size_mib, size_mib * MIB);
        self.apply(|root| fs::write(root.join("bulk"), &bytes).unwrap());
    }

    #[track_caller]
    pub fn assert_intact(&self) {
        self.tree.assert_is_at(self.array.mnt());
    }

    /// Asserts that nothing needs repair, and that any `parity` members can be spared.
    #[track_caller]
    pub fn assert_redundant(&self, parity: usize) {
        self.array.assert_clean();
        crate::members::assert_outlives_any(&self.array, parity, &self.tree);
    }
}

fn populate(root: &Path) {
    for dir in ["docs/deep/deeper", "old", "new"] {
        fs::create_dir_all(root.join(dir)).unwrap();
    }
    let files = [
        ("large", LARGE_BYTES),
        ("medium", MIB),
        ("small", 900),
        ("empty", 0),
        ("sparse", 8 * KIB),
        ("docs/growing", 20 * KIB),
        ("docs/shrinking", 300 * KIB),
        ("docs/deep/one block", 4 * KIB),
        ("docs/deep/deeper/leaf", 64 * KIB + 1),
        ("old/note", 10),
    ];
    for (seed, (name, size_bytes)) in (1000..).zip(files) {
        fs::write(root.join(name), noise(seed, size_bytes)).unwrap();
    }
    overwrite(&root.join("sparse"), 40 * MIB, &noise(1, 100 * KIB));
    fs::hard_link(root.join("medium"), root.join("docs/second name")).unwrap();
    symlink("../large", root.join("docs/link")).unwrap();
    chown(root.join("medium"), Some(1234), Some(5678)).unwrap();
    fs::set_permissions(root.join("medium"), PermissionsExt::from_mode(0o4750)).unwrap();
    for name in ["large", "docs/deep"] {
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(root.join(name), "user.note", name.as_bytes(), flags).unwrap();
    }
    sh(root, "mkfifo docs/fifo").ok();
}
