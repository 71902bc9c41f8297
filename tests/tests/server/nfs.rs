//! What an NFS server needs: file handles that last, and names that are durable once it has replied.

use crate::sandbox::Sandbox;
use std::fs;

fn with_array(tools: &[&str], script: &str) {
    let Some(sandbox) = Sandbox::with(&[&["python3"], tools].concat()) else { return };
    fs::write(sandbox.srv().join("handles.py"), include_str!("handles.py")).unwrap();
    fs::write(sandbox.srv().join("nfs_client.py"), include_str!("nfs_client.py")).unwrap();
    let before = r#"
        mkdir d1 d2 d3
        handles() { python3 handles.py "$@"; }
        start() { vafs mount d1 d2 d3 "$@"; daemon=$(daemon_of mnt || true); }
        crash() { kill -KILL $daemon; await flock -n d1/.vafs/log true; }
    "#;
    sandbox.run(&[before, script].concat()).ok();
}

#[test]
fn handles_outlive_a_rename_and_a_new_mount_and_go_stale_with_their_file() {
    with_array(
        &[],
        r#"
        start
        mkdir -p mnt/a/b/c mnt/elsewhere; echo x | tee mnt/a/file > mnt/doomed
        for path in a/b/c a/file doomed .; do handles save mnt/$path "handle-${path##*/}"; done
        read -r dir file <<< "$(stat -c %i mnt/a/b/c mnt/a/file | xargs)"
        mv mnt/a/b mnt/a/file mnt/elsewhere; rm mnt/doomed
        for _ in 1 2; do
            vafs unmount; start
            # The kernel finds the path of a directory by asking for one parent after another.
            [ "$(handles open handle-c)" = "$dir /srv/mnt/elsewhere/b/c" ]
            handles open handle-file | grep "^$file "
            [ "$(handles open handle-.)" = '1 /srv/mnt' ]
            says 1 Stale python3 handles.py open handle-doomed
            vafs degrade --fail 2
        done

        vafs unmount; rm -r d?; mkdir d1 d2 d3; start
        touch mnt/{1..9}
        says 1 Stale python3 handles.py open handle-file
        "#,
    );
}

#[test]
fn handle_of_a_file_that_a_crash_undid_never_names_another() {
    with_array(
        &[],
        r#"
        start
        for round in 1 2 3 4 5; do
            python3 -c "
import os, runpy, sys
open('mnt/new$round', 'w').close()
sys.argv[1:] = ['save', 'mnt/new$round', 'handle$round']
runpy.run_path('handles.py')
os.kill($daemon, 9)"
            start
            touch mnt/later$round-{1..5}; vafs sync
            test -e mnt/new$round || says 1 Stale python3 handles.py open handle$round
        done
        "#,
    );
}

#[test]
fn with_dirsync_a_kill_just_after_a_change_loses_nothing() {
    with_array(
        &["setfattr"],
        r#"
        state() { (cd mnt; find . -printf '%p %y %m %n %s\n' | sort; getfattr -hdR .); }
        for change in 'touch a' 'mkdir d' 'mv a d/b' 'ln d/b c' 'ln -s c s' 'chmod 600 c' \
            'truncate -s 9 c' 'setfattr -n user.x c' 'rm c'; do
            start -o dirsync,noatime
            (cd mnt; $change)
            before=$(state)
            crash
            start
            [ "$(state)" = "$before" ]
            vafs unmount
        done
        "#,
    );
}

#[test]
fn ganesha_takes_a_tree_and_gives_it_back_after_a_restart() {
    with_array(
        &["ganesha.nfsd", "nfs-cp", "rpcbind"],
        r#"
        cat > ganesha.conf <<'END'
NFS_CORE_PARAM { Enable_NLM = false; Enable_RQUOTA = false; }
NFSV4 { Graceless = true; }
EXPORT {
    Export_Id = 1; Path = /srv/mnt; Pseudo = /pool;
    Access_Type = RW; Squash = None; SecType = sys;
    FSAL { Name = VFS; }
}
END
        serve() {
            start -o dirsync
            ganesha.nfsd -F -f ganesha.conf -L STDERR -N WARN -p /run/ganesha.pid &
            await sh -c "! kill -0 $! || nfs-ls 'nfs://127.0.0.1/pool?version=4'"
            kill -0 $!
        }
        mkdir tree /run/rpcbind
        rpcbind -f &
        await rpcinfo -p 127.0.0.1
        cp -r /run/checkout/{docs,packaging} tree
        head -c 9000000 "$BINARY" > tree/large; : > tree/empty
        serve
        python3 nfs_client.py put tree
        kill -KILL $!; wait $! || true
        crash
        serve
        vafs degrade --fail 2
        python3 nfs_client.py get back
        diff -r tree back
        diff -r tree mnt
        "#,
    );
}

/// If it did, one member that hangs would keep readers out of the directory.
#[test]
fn first_create_after_a_mount_waits_for_no_member() {
    with_array(
        &["fsfreeze", "mkfs.ext4"],
        r#"
        truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image d2
        start; vafs unmount; start -o deadline=600
        fsfreeze -f d2
        trap 'fsfreeze -u d2' EXIT
        # A request that the daemon has taken cannot be killed, so the wait is for a sign of its end.
        (: > mnt/first; touch created) &
        timeout 60 sh -c 'until [ -e created ]; do sleep 0.1; done'
        "#,
    );
}
