//! overlayfs with its upper directory on the array, and id-mapped mounts.

use crate::sandbox::Sandbox;
use std::fs;

#[test]
fn overlay_keeps_its_changes_on_the_array() {
    let Some(sandbox) = Sandbox::with(&["setfattr"]) else { return };
    let script = r#"
        mkdir d1 d2 d3 merged
        vafs mount d1 d2 d3
        mkdir -p mnt/{upper,work,lower/{dir/sub,emptied}}
        (cd mnt/lower; seq 99999 | tee changed moved deleted dir/sub/deep > emptied/hidden)
        setfattr -n trusted.kept -v 1 mnt/lower/changed
        cp -a mnt/lower expected
        overlay() { mount -t overlay overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work merged; }
        overlay
        for dir in expected merged; do
            (cd $dir; echo more >> changed; mv moved dir; rm -r deleted emptied dir/sub; mkdir emptied)
        done
        diff -r expected merged
        umount merged
        vafs degrade --fail 1; vafs unmount; vafs mount d1 d2 d3
        overlay
        diff -r expected merged
        getfattr -n trusted.kept merged/changed
        test -c mnt/upper/moved -a -s mnt/lower/deleted
    "#;
    sandbox.run(script).ok();
}

#[test]
fn copy_up_keeps_setuid_and_capabilities_until_a_program_changes_the_owner() {
    let Some(sandbox) = Sandbox::with(&["setfattr", "python3"]) else { return };
    let script = r#"
        mkdir d1 d2 merged lower
        vafs mount d1 d2 -o suid
        seq 99999 > lower/su; chown 5:6 lower/su; chmod 6755 lower/su
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 lower/su
        state() { stat --cached=never -c %a $1; getfattr -m capability $1 | grep -c ^security || true; }
        for metacopy in off on; do
            mkdir mnt/{upper,work}
            mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work,metacopy=$metacopy merged
            touch merged/su; : >> merged/su
            [ "$(state mnt/upper/su | xargs)" = '6755 1' ]
            chown 5:6 merged/su
            [ "$(state mnt/upper/su | xargs)" = '755 0' ]
            umount merged; rm -r mnt/{upper,work}
        done
        python3 -c 'import os
file = os.open("mnt", os.O_TMPFILE | os.O_WRONLY)
os.fchmod(file, 0o4755); os.fchown(file, 5, 6)
assert os.fstat(file).st_mode & 0o7777 == 0o755'
    "#;
    sandbox.run(script).ok();
}

/// Binds `mnt` at `mapped`, where the array's ids show as 100000 higher.
const MAP: &str = r#"
import ctypes, os, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
namespace = os.open(f"/proc/{sys.argv[1]}/ns/user", os.O_RDONLY)
tree = libc.syscall(428, -100, b"mnt", 1)
attributes = struct.pack("QQQQ", 0x100000, 0, 0, namespace)
if libc.syscall(442, tree, b"", 0x1000, attributes, 32) or libc.syscall(429, tree, b"", -100, b"mapped", 4):
    sys.exit(os.strerror(ctypes.get_errno()))
"#;

#[test]
fn id_mapped_mount_shifts_owners_and_gives_its_root_no_privilege_outside() {
    let Some(sandbox) = Sandbox::with(&["python3", "nsenter", "setfattr", "setfacl"]) else {
        return;
    };
    fs::write(sandbox.srv().join("map.py"), MAP).unwrap();
    let script = r#"
        mkdir d1 d2 d3 mapped
        vafs mount d1 d2 d3
        unshare --user sleep 600 &
        container=$!
        map() { echo '0 100000 65536' > /proc/$container/$1; }
        await map uid_map; map gid_map
        python3 map.py $container
        inside() { nsenter --user --target $container "$@"; }
        [ "$(stat -c %u:%g mapped)" = 100000:100000 ]

        inside sh -ec 'cd mapped; mkdir -m 2777 dir; chgrp 9 dir; setfacl -m u:5:rx dir; echo x > roots'
        inside setpriv --reuid 7 --regid 8 --clear-groups sh -ec 'touch mapped/dir/own; ! echo y >> mapped/roots'
        [ "$(stat -c %u:%g:%a mnt/roots mnt/dir mnt/dir/own | xargs)" = '0:0:644 0:9:2777 7:9:644' ]
        getfacl -n mnt/dir | grep user:5:

        setfattr -n trusted.secret mnt/roots
        getfattr -m - mnt/roots | grep trusted.secret
        [ -z "$(inside getfattr -m - mapped/roots)" ]
        for change in 'echo x >> mapped/suid' 'fallocate -l 1M mapped/suid' 'truncate -s 1 mapped/suid'; do
            touch mnt/suid; chmod 6777 mnt/suid
            inside setpriv --reuid 7 --regid 8 --clear-groups sh -ec "$change"
            [ "$(stat -c %a mnt/suid)" = 777 ]
        done
        chmod 6777 mnt/suid; fallocate -l 2M mnt/suid
        [ "$(stat -c %a mnt/suid)" = 6777 ]
    "#;
    sandbox.run(script).ok();
}
