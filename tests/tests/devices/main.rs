//! Members on bare loop devices, driven through the `vafs` binary. `VAFS_FULL=1` selects full sizes.
//!
//! The other suites that mount also run on devices, with `VAFS_MEMBERS=devices`.

#[macro_use]
extern crate vafs_tests;

mod damage;
mod frozen;
mod life;
mod memory;
mod names;
mod strangers;

use vafs_tests::rig::{Array, Ran, Tree, bash, can_mount, has_tools};

fn can_use_devices() -> bool {
    can_mount() && has_tools(&["losetup", "blkid", "wipefs"])
}

/// Runs a script in the array's directory, which must succeed. `says` runs a command that must fail.
#[track_caller]
fn script(array: &Array, text: &str) -> Ran {
    let prelude = r#"
        says() { local text=$1 said; shift; if said=$("$@" 2>&1); then echo "$* works"; return 1; fi
            grep -qF -- "$text" <<< "$said" || { echo "$* said: $said"; return 1; }; }
        trap 'echo "failed: $BASH_COMMAND" >&2' ERR
    "#;
    bash(array.dir(), &format!("{prelude}{text}")).ok()
}

/// Gives a mounted array files of every size, and returns them.
fn stock(array: &Array) -> Tree {
    let text = "cd mnt; mkdir -p a/b many; head -c 9M /dev/urandom > a/large; head -c 100K /dev/urandom > a/b/medium
        for name in {1..200}; do seq $((name * 5)) > many/$name; done; ln a/large link; ln -s a symlink; sync .";
    script(array, text);
    Tree::read(array.mnt())
}

fn id_of(array: &Array) -> String {
    array.status()["array"].as_str().unwrap().into()
}

/// Shows that the other members hold it all.
#[track_caller]
fn assert_is_held_without(array: &Array, number: usize, tree: &Tree) {
    array.degrade(&[number]);
    array.remount();
    tree.assert_is_copied_to(array.mnt());
    array.vafs(&["rebuild"]).ok();
}
