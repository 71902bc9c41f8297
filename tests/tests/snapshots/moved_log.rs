//! Arrays with the incompatible feature of a log that has moved.

use std::path::Path;
use vafs_tests::rig::{Array, TAR, Tree, bash, can_mount, has_tools};

/// A program keeps committing the same bytes until the daemon is killed, so each checkpoint leaves entries behind.
const HISTORY: &str = r#"
    both() { for top in mnt expected; do (cd $top; eval "$1"; find . -exec touch -hcd @1000 {} +); done; }
    mkdir expected
    both 'seq 60000 > large; mkdir folder'
    (exec 3<> mnt/busy; rm mnt/busy; exec perl -MIO::Handle -e \
        'open(F, "+<&=3"); 1 while sysseek(F, 0, 0) && syswrite(F, "x") && F->sync') &> /dev/null &
    until (( $(od -An -tu1 -j9 -N1 disk1/.vafs/superblock.0) & 2 )); do sleep 0.05; done
    both 'echo edit | dd of=large bs=1 seek=70000 conv=notrunc; echo last > folder/last'; sync mnt/large
"#;

#[test]
fn frozen_array_with_a_moved_log_is_replayed() {
    require!(can_mount() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/moved-log.tar.xz"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn array_with_a_moved_log_of_today_can_be_frozen() {
    only_on_directories!();
    require!(can_mount() && has_tools(&["tar", "xz", "perl"]));
    assert_eq!(crate::frozen::freeze(HISTORY, "", thaw), 0);
}

fn thaw(archive: &Path) {
    let array = Array::blank(3);
    bash(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    array.mount();
    array.assert_clean();
    array.degrade(&[1]);
    array.remount();
    Tree::read(array.dir().join("expected")).assert_is_copied_to(array.mnt());
}
