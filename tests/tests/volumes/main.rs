//! Volumes and policies on real mounts, driven through the `vafs` binary. `VAFS_FULL=1` selects full
//! sizes, and `--nocapture` shows what was measured.

#[macro_use]
extern crate vafs_tests;

mod commands;
mod frozen;
mod nbd;
mod policies;
mod quotas;
mod reservations;
mod snapshots;

use serde_json::Value;
use vafs_tests::rig::{Array, Ran, bash};

/// `v` runs a command on the array, `guest` one as an ordinary user, and `says` one that must fail.
const PRELUDE: &str = r#"
    export LC_ALL=C; chmod 755 .; at=$PWD/mnt; top=$PWD; cd mnt
    v() { $VAFS "$@" --at $at; }
    guest() { setpriv --reuid 4000 --regid 4000 --clear-groups "$@"; }
    says() { local text=$1 said; shift; if said=$("$@" 2>&1); then echo "$* works"; return 1; fi
        grep -qF -- "$text" <<< "$said" || { echo "$* said: $said"; return 1; }; }
    fill() { head -c $1 /dev/urandom > $2; }
    trap 'echo "failed: $BASH_COMMAND" >&2' ERR
"#;

/// Runs a script in the mount, which must succeed.
#[track_caller]
fn script(array: &Array, text: &str) -> Ran {
    bash(array.dir(), &format!("{PRELUDE}{text}")).ok()
}

#[track_caller]
fn volume(array: &Array, path: &str) -> Value {
    let list = array.vafs(&["volume", "list", "--json"]).ok().json();
    list.as_array().unwrap().iter().find(|it| it["path"] == path).expect("the volume").clone()
}

#[track_caller]
fn used(array: &Array, path: &str) -> u64 {
    volume(array, path)["used_bytes"].as_u64().unwrap()
}

/// The size, the use and what is available, as `df` shows them.
fn df(array: &Array, path: &str) -> [u64; 3] {
    let it = rustix::fs::statvfs(array.path(path)).unwrap();
    [it.f_blocks, it.f_blocks - it.f_bfree, it.f_bavail].map(|blocks| blocks * it.f_frsize)
}

/// Appends to a file until that fails, and returns how much it took and the errno.
fn fill_up(path: &std::path::Path, piece_bytes: u64) -> (u64, i32) {
    use std::io::Write;
    let mut file = std::fs::File::options().append(true).create(true).open(path).unwrap();
    let piece = vafs_tests::rig::noise(1, piece_bytes);
    let error = std::iter::repeat_with(|| file.write_all(&piece)).find_map(Result::err).unwrap();
    (file.metadata().unwrap().len(), error.raw_os_error().unwrap())
}
