//! A tree that is changed in every way between snapshots, and what each of those must show.

use std::path::Path;
use vafs_tests::rig::{Array, Entry, Tree, bash};

const PLANT: &str = r#"
    mkdir -p docs/deep old many
    head -c 35M /dev/urandom > large
    head -c 300K /dev/urandom > docs/shrinking
    head -c 20K /dev/urandom > docs/growing
    echo note > old/note; echo small > small; : > empty
    head -c 8K /dev/urandom > sparse
    dd if=/dev/urandom of=sparse bs=4K count=25 seek=10240 conv=notrunc status=none
    head -c 1M /dev/urandom > medium; ln medium 'docs/second name'; chown 1234:5678 medium
    ln -s ../large docs/link; mkfifo docs/fifo
    setfattr -n user.note -v first large docs/deep
    setfattr -n user.long -v "$(seq 900)" docs/shrinking
    (cd many; seq -f 'a rather long name, number %g' 1200 | tr '\n' '\0' | xargs -0 touch)
"#;

const CHANGE: &str = r#"
    scatter() { dd if=/dev/urandom of=$1 bs=$2 count=1 seek=$3 oflag=seek_bytes conv=notrunc status=none; }
    scatter large 200K $((round * 70001)); scatter large 4K $((round * 9000000)); scatter sparse 5000 $((round << 22))
    fallocate -p -o $((round << 20)) -l 100K large
    [ $round != 2 ] || { head -c 17M /dev/urandom > large; rm -f medium; }
    head -c 9000 /dev/urandom >> docs/growing
    truncate -s $((300000 - round * 50000)) docs/shrinking
    setfattr -n user.note -v $round large; setfattr -n user.long -v "$(seq $round 900)" docs/shrinking
    rm -r old; mv docs/deep old; mkdir docs/deep; seq $round 30000 > docs/deep/$round
    echo $round > draft; mv draft small; ln small docs/small$round
    rm many/*" $round"?; touch many/new$round
    chown $round docs; chmod 6$round"0" empty
"#;

/// An array, and the trees of its snapshots by name.
pub struct Life {
    pub array: Array,
    pub snapshots: Vec<(String, Tree)>,
}

/// All but the inode number.
pub fn likeness(entry: &Entry) -> Entry {
    Entry { identity: (0, entry.identity.1, entry.identity.2.clone()), ..entry.clone() }
}

#[track_caller]
pub fn assert_shows(tree: &Tree, root: impl AsRef<Path>) {
    tree.assert_matches(&Tree::read(root), likeness);
}

pub fn change(root: &Path, round: usize) {
    bash(root, &format!("round={round}\n{CHANGE}")).ok();
}

impl Life {
    /// With snapshots called 0, 1 and so on, and changes after each.
    pub fn on(array: Array, count: usize) -> Self {
        bash(&array.mnt(), PLANT).ok();
        let mut life = Self { array, snapshots: Vec::new() };
        for round in 0..count {
            life.take(&round.to_string());
            change(&life.array.mnt(), round + 1);
        }
        life
    }

    pub fn take(&mut self, name: &str) {
        self.array.vafs(&["snapshot", "create", name]).ok();
        self.snapshots.push((name.into(), Tree::read(self.array.mnt())));
    }

    pub fn delete(&mut self, name: &str) {
        self.array.vafs(&["snapshot", "delete", name]).ok();
        self.snapshots.retain(|it| it.0 != name);
    }

    #[track_caller]
    pub fn assert_intact(&self) {
        self.assert_is_below(&self.array.mnt());
    }

    #[track_caller]
    pub fn assert_is_below(&self, root: &Path) {
        for (name, tree) in &self.snapshots {
            assert_shows(tree, root.join(".snapshots").join(name));
        }
    }
}
