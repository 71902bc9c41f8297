//! Arrays with the read-only features for skips and for the schedule of new volumes.

use std::path::Path;
use vafs_tests::rig::{Array, TAR, Tree, bash, can_mount, has_tools};

/// Each change is made in `plain` too, of which `expected` gets a copy at each snapshot.
const HISTORY: &str = r#"
    both() { for top in mnt plain; do (cd $top; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
    take() { $VAFS snapshot create $1 --at mnt; cp -a plain expected/$1; }
    back() { $VAFS snapshot rollback $1 --at mnt; rm -r plain; cp -a expected/$1 plain; }
    mkdir plain expected
    both 'seq 60000 > large; seq 5000 > middle; echo 1 > small; seq 70000 > gone; truncate -s 40M sparse
          seq 9000 | dd of=sparse bs=1M seek=20 conv=notrunc; setfattr -n user.long -v "$(seq 900)" gone' 1000
    take one
    both 'seq 2 50000 > large; seq 2 5000 > middle; echo 2 > small; echo 2 > gone; rm gone; : > sparse' 2000
    take two; back one
    both 'echo edit | dd of=large bs=1 seek=70000 conv=notrunc; echo 3 > small' 3000
    take three; back two
    $VAFS snapshot auto --all-volumes --keep yearly=1 --at mnt
    both 'echo 4 >> large' 4000; sync mnt/large; cp -a plain expected/present
"#;

#[test]
fn frozen_array_with_skips_keeps_its_snapshots() {
    require!(can_mount() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/skips.tar.xz"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn array_with_skips_of_today_can_be_frozen() {
    only_on_directories!();
    require!(can_mount() && has_tools(&["tar", "xz", "setfattr"]));
    assert_eq!(crate::frozen::freeze(HISTORY, "", thaw), 2 | 32 | 64);
}

fn thaw(archive: &Path) {
    let array = Array::blank(3);
    bash(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    let expected = |name: &str| Tree::read(array.dir().join("expected").join(name));
    array.mount();
    array.assert_clean();
    array.degrade(&[1]);
    expected("present").assert_is_copied_to(array.mnt());
    let names = ["two", "one", "three"];
    for (index, doomed) in names.iter().enumerate() {
        for name in &names[index..] {
            expected(name).assert_is_copied_to(array.path(".snapshots").join(name));
        }
        array.vafs(&["snapshot", "rollback", doomed]).ok();
        array.vafs(&["snapshot", "delete", doomed]).ok();
        expected(doomed).assert_is_copied_to(array.mnt());
    }
    array.vafs(&["volume", "create", "later"]).ok();
    array.vafs(&["snapshot", "auto", "--volume", "later"]).ok().says("yearly=1");
}
