//! Arrays with the read-only features that the first volume and the first policy set.

use crate::{script, used, volume};
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, KIB, MIB, TAR, Tree, bash, can_mount, has_tools, scratch, vafs};

/// Each change is made in `plain` too. The last policy and the last file are only in the log.
const HISTORY: &str = r#"
    both() { for dir in $at $top/expected/present; do (cd $dir; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
    v volume create home/ann --quota 4M --reserve 1M --owner-snapshots 2; v volume create home/ann/inner
    mkdir -p $top/expected/present/home/ann/inner
    both 'mkdir photos later; for dir in photos later home/ann home/ann/inner; do seq 30000 > $dir/large; echo 1 > $dir/small; done
        setfattr -n user.long -v "$(seq 900)" photos/small' 1000
    v policy photos --parity 2; v snapshot create --all-volumes one; mkdir home/ann/.snapshots/own
    cp -a $top/expected/present/home/ann/inner $top/expected/inner; v send one --all-volumes > $top/bundle
    both 'rm home/ann/inner/large' 2000
    v policy later --mirror --background --limit 1
    both 'seq 20000 > home/ann/last' 3000; sync home/ann/last
"#;

/// The read-only features in a member's superblock, by the offsets of `docs/design/format.md`.
fn features(array: &Array) -> u8 {
    std::fs::read(array.member(1).join(".vafs/superblock.0")).unwrap()[10]
}

#[test]
fn only_the_first_volume_and_the_first_policy_set_their_features() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let harmless =
        "mkdir full; touch full/file; v volume list; v policy full; v policy full --inherit
        says empty v volume create full; says below v policy full --parity 0";
    script(&array, harmless);
    assert_eq!(features(&array), 0);
    script(&array, "v policy full --mirror");
    assert_eq!(features(&array), 8);
    script(&array, "v volume create new");
    assert_eq!(features(&array), 8 + 4 + 2);
}

#[test]
fn frozen_array_with_volumes_and_policies_keeps_them() {
    require!(can_mount() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/volumes.tar.xz"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn array_with_volumes_of_today_can_be_frozen() {
    require!(can_mount() && has_tools(&["tar", "xz", "setfattr"]));
    let (array, dir) = (Array::mounted(3, 1), scratch());
    let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
    let archive = kept.clone().unwrap_or_else(|| dir.path().join("today.tar.xz"));
    script(&array, HISTORY);
    array.kill();
    let packer = if kept.is_some() { "xz -9" } else { "xz -0" };
    bash(array.dir(), &format!("{TAR} -I '{packer}' -cf {archive:?} expected bundle disk?")).ok();
    thaw(&archive);
}

fn thaw(archive: &Path) {
    let array = Array::blank(4);
    bash(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    let expected = |name: &str| Tree::read(array.dir().join("expected").join(name));
    array.mount();
    array.wait_until_healthy();
    array.assert_clean();
    expected("present").assert_is_copied_to(array.mnt());
    expected("inner").assert_is_copied_to(array.path("home/ann/inner/.snapshots/one"));
    // Its root, and files of 168,894, 2 and 108,894 bytes.
    assert_eq!(used(&array, "/home/ann"), (1 + 42 + 1 + 27) * 4 * KIB);
    assert_eq!(volume(&array, "/home/ann")["reserved_bytes"], MIB);
    let text = "cd home/ann; says quota fill 4M more; rm more
        mkdir .snapshots/second; says quota mkdir .snapshots/third; rmdir .snapshots/own
        v volume create copy; v receive --all-volumes --volume copy < $top/bundle";
    script(&array, text);
    expected("inner").assert_is_copied_to(array.path("copy/home/ann/inner"));
    array.unmount();
    for (dir, count) in [("photos", 2), ("later", 1)] {
        let to = array.dir().join(dir);
        let members = array.members[..count].iter().map(|it| it.as_os_str());
        vafs(["salvage".as_ref(), "--to".as_ref(), to.as_os_str()].into_iter().chain(members))
            .exits(4);
        expected(&format!("present/{dir}")).assert_is_copied_to(to.join(dir));
    }
}
