//! What programs see of snapshots.

use crate::life::{Life, assert_shows};
use std::fs::{self, File};
use std::net::TcpListener;
use vafs_tests::rig::{Array, Tree, bash, can_mount, has_tools};

#[test]
fn snapshots_are_not_listed_and_not_even_root_can_change_them() {
    require!(can_mount() && has_tools(&["setfattr", "chattr"]));
    let array = Array::mounted(2, 1);
    bash(&array.mnt(), "mkdir dir; echo old > dir/file; [ ! -e .snapshots ]").ok();
    array.vafs(&["snapshot", "create", "one"]).ok();
    assert_eq!(
        bash(&array.mnt(), "ls -A; find . | wc -l; ls .snapshots").ok().stdout,
        "dir\n3\none\n"
    );
    let changes = [
        "echo new > file",
        "echo new >> file",
        "truncate -s 0 file",
        "rm -f file",
        "mv file other",
        "touch file",
        "touch new",
        "mkdir new",
        "chmod 777 file",
        "chown 1 file",
        "ln file other",
        "setfattr -n user.a -v b file",
        "chattr +i file",
        "rmdir ../../one",
        "mkdir ../../two",
    ];
    for change in changes {
        let ran = bash(&array.path(".snapshots/one/dir"), &format!("! ({change})")).ok();
        ran.says("Read-only file system");
    }
    bash(&array.mnt(), "ln .snapshots/one/dir/file stolen").exits(1).says("cross-device");
    let script = "echo new > dir/file; cd .snapshots/one/dir; cat file ../../../dir/file";
    assert_eq!(bash(&array.mnt(), script).ok().stdout, "old\nnew\n");

    let open = File::open(array.path(".snapshots/one/dir/file")).unwrap();
    array.vafs(&["snapshot", "create", "two"]).ok();
    array.vafs(&["snapshot", "delete", "one"]).ok();
    assert_eq!(
        bash(&array.mnt(), "ls .snapshots; [ ! -e .snapshots/one/dir/file ]").ok().stdout,
        "two\n"
    );
    drop(open);
    array.vafs(&["snapshot", "delete", "two"]).ok();
    bash(&array.mnt(), "mkdir .snapshots; touch .snapshots/own").ok();
    array.vafs(&["snapshot", "create"]).ok().says("hides them");
    assert_eq!(bash(&array.mnt(), "ls .snapshots").ok().stdout, "own\n");
}

#[test]
fn a_snapshot_has_what_is_only_in_a_mapping() {
    require!(can_mount() && has_tools(&["python3"]));
    let array = Array::mounted(2, 1);
    let script = r#"python3 - <<'END'
import mmap, os, subprocess
file = open("mnt/file", "w+b")
file.truncate(8192)
mapping = mmap.mmap(file.fileno(), 0)
mapping[5000:5006] = b"before"
subprocess.run([os.environ["VAFS"], "snapshot", "create", "one", "--at", "mnt"], check=True)
mapping[5000:5006] = b"after!"
mapping.flush()
END"#;
    bash(array.dir(), script).ok();
    assert_eq!(&fs::read(array.path(".snapshots/one/file")).unwrap()[5000..5006], b"before");
    assert_eq!(&fs::read(array.path("file")).unwrap()[5000..5006], b"after!");
}

#[test]
fn modes_of_the_instant_hold_and_privileges_do_not() {
    require!(can_mount() && has_tools(&["setpriv", "setfattr"]));
    let array = Array::mounted(2, 1);
    array.unmount();
    array.try_mount(&["-o", "suid,dev"]).ok();
    let script = r#"
        chmod 755 ..; cp /usr/bin/id setuid; chmod 4755 setuid; mknod zero c 1 5; cp /usr/bin/id capable
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable
        echo mine > mine; chown 1000 mine; chmod 600 mine; echo secret > secret; chmod 600 secret
        user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }
        privileges() { user $1/setuid -u; head -c 3 $1/zero | wc -c; getfattr -m security $1/capable | wc -l; }
        $VAFS snapshot create one --at . > /dev/null
        privileges .; privileges .snapshots/one || true
        rm setuid zero capable mine; chmod 644 secret
        user cat .snapshots/one/mine; user cat .snapshots/one/secret || echo closed
        chmod 700 .snapshots; user cat .snapshots/one/mine || echo closed
        $VAFS snapshot rollback one --at . > /dev/null; privileges ."#;
    let said = bash(&array.mnt(), &format!("set +o pipefail\n{script}")).ok().stdout;
    assert_eq!(said.replace('\n', " "), "0 3 3 1000 0 0 mine closed closed 0 3 3 ");
    array.remount();
    assert_eq!(bash(&array.mnt(), "stat -c %a .snapshots").ok().stdout, "700\n");
}

#[test]
fn a_rollback_shows_at_once_keeps_later_snapshots_and_can_be_undone() {
    require!(can_mount());
    let life = Life::on(Array::mounted(2, 1), 3);
    let array = &life.array;
    let present = Tree::read(array.mnt());
    bash(&array.mnt(), "[ ! -e medium ]").ok();
    let said = array.vafs(&["snapshot", "rollback", "0"]).ok().stdout;
    life.snapshots[0].1.assert_is_at(array.mnt());
    life.assert_intact();
    let before = said.split_whitespace().last().unwrap();
    assert_shows(&present, array.path(".snapshots").join(before));
    array.vafs(&["snapshot", "rollback", before]).ok();
    present.assert_is_at(array.mnt());
    array.assert_clean();
    array.remount();
    present.assert_is_at(array.mnt());
}

#[test]
fn what_a_rollback_brings_back_is_new_to_those_who_held_it_without_a_name() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script = r#"mkdir dir; echo one > dir/file; echo precious > file; $VAFS snapshot create old --at . >&2
        exec 3< dir 4<> file; rm -r dir file; $VAFS snapshot rollback old --at . >&2
        refuses() { echo scratch >&4 || echo refused; }
        refuses; touch dir/new; ls dir; cat file; refuses; echo more >> file; exec 3<&- 4>&-; cat file"#;
    let said = bash(&array.mnt(), script).ok().stdout.replace('\n', " ");
    assert_eq!(said, "refused file new precious refused precious more ");
    array.assert_clean();
}

#[test]
fn mount_returns_when_a_rollback_that_was_cut_short_is_finished() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script = format!(
        "mkdir mnt/dir; seq -f mnt/dir/%g 5000 | xargs touch; $VAFS snapshot create old --at mnt; rm -r mnt/dir
        $VAFS snapshot rollback old --at mnt &
        until ls mnt/.snapshots | grep before; do :; done; kill -KILL {}; wait",
        array.pid().as_raw_nonzero()
    );
    bash(array.dir(), &script).ok();
    array.mount();
    assert_eq!(fs::read_dir(array.path("dir")).unwrap().count(), 5000);
    assert_eq!(array.status()["patching"], false);
}

#[test]
fn samba_shows_automatic_snapshots_as_previous_versions_by_the_manual() {
    require!(can_mount() && has_tools(&["smbd", "smbclient"]));
    let array = Array::mounted(2, 1);
    bash(array.dir(), "chmod 755 .; mkdir mnt/folder; echo old > mnt/folder/file").ok();
    array.vafs(&["snapshot", "auto", "--keep", "yearly=2"]).ok();
    fs::write(array.path("folder/file"), "new\n").unwrap();
    let manual = include_str!("../../../docs/guide/sharing.md");
    let recipe = manual.split_once("[pool]\n").unwrap().1.split_once("```").unwrap().0;
    let share = recipe.replace("/srv/pool", array.mnt().to_str().unwrap());
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let fetch = r#"version=$(client 'allinfo folder/file' | grep -o '@GMT-[0-9.-]*' | head -1)
        client "get $version/folder/file fetched""#;
    let server = include_str!("../posix/samba.sh");
    vafs_tests::rig::sh(array.dir(), &format!("port={port} share='{share}'\n{server}\n{fetch}"))
        .ok();
    assert_eq!(fs::read_to_string(array.dir().join("fetched")).unwrap(), "old\n");
}
