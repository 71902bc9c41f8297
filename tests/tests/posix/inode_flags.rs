//! The flags of `chattr`, whiteouts and birth times.

use crate::grounds::{in_both_states, lean_on_rebuilt_members, prints_as_on_ext4};
use std::fs;
use vafs_tests::require;
use vafs_tests::rig::{Array, can_mount, has_tools, sh};

/// `try COMMAND` prints whether it worked, and `flags PATH` what `lsattr` shows of the three.
const VERBS: &str = r#"
    try() { if sh -c "$1" 2> /dev/null; then echo "can $1"; else echo "cannot $1"; fi; }
    flags() { lsattr -d "$1" | cut -d ' ' -f 1 | tr -cd 'iad\n'; }
"#;
const TOOLS: [&str; 4] = ["chattr", "lsattr", "setfattr", "xfs_io"];

#[test]
fn immutable_and_append_only_files_refuse_what_ext4_refuses() {
    let script = r#"
        for flag in i a; do
            mkdir $flag && cd $flag
            seq 9999 > f; echo other > g; setfattr -n user.old f; chmod 4755 f
            chattr +$flag f; flags f
            for call in 'cat f > /dev/null' 'echo x >> f' 'echo x > f' 'echo x 1<> f' 'truncate -s 1 f' \
                'truncate -s 1M f' 'rm -f f' 'mv f h' 'mv g f' 'ln f h' 'chmod 600 f' 'chown 1 f' \
                'touch -c f' 'touch -c -d 2001-01-01 f' 'setfattr -n user.new f' 'setfattr -x user.old f' \
                'xfs_io -a -c "falloc -k 0 1m" f' 'xfs_io -a -c "fpunch 0 4k" f' \
                'xfs_io -a -c "fzero 0 4k" f'; do
                try "$call"
            done
            stat -c '%a %s %u %h' f; cksum f
            chattr -$flag f; try 'echo x > f'; try 'rm f'
            cd ..
        done"#;
    prints_as_on_ext4(&TOOLS, &[VERBS, script].concat());
}

#[test]
fn immutable_and_append_only_directories_refuse_what_ext4_refuses() {
    let script = r#"
        for flag in i a; do
            mkdir $flag $flag/d $flag/d/sub && cd $flag
            touch d/f d/g outside other
            chattr +$flag d
            for call in 'touch d/new' 'mkdir d/dir' 'ln -s x d/link' 'ln other d/hard' 'rm -f d/f' \
                'rmdir d/sub' 'mv d/f d/h' 'mv d/f .' 'mv other d/g' 'mv outside d' 'mv d e' \
                'echo x > d/f' 'touch d/sub/deep' 'chmod 700 d'; do
                try "$call"
            done
            ls d; chattr -$flag d; try 'rm -r d'
            cd ..
        done"#;
    prints_as_on_ext4(&TOOLS, &[VERBS, script].concat());
}

#[test]
fn only_root_protects_and_only_nodump_is_inherited() {
    let script = r#"
        chmod 777 .; $alice mkdir own; touch roots
        for call in 'chattr +i own' 'chattr +a own' 'chattr +d roots' 'chattr +d own'; do try "$alice $call"; done
        chattr +a own; try "$alice chattr -a own"
        touch own/f; mkdir own/d; flags own; flags own/f; flags own/d
        xfs_io -r -c 'chattr +i' roots; flags roots; xfs_io -r -c lsattr roots
        chattr -ia own roots"#;
    prints_as_on_ext4(&TOOLS, &[VERBS, script].concat());
}

#[test]
fn append_that_would_take_setuid_from_an_append_only_file_is_refused() {
    let script = "echo x > f; chmod 4777 f; chattr +a f
        $alice sh -c 'echo y >> f' 2> /dev/null || echo refused; stat -c %a f; cat f; chattr -a f";
    prints_as_on_ext4(&["chattr"], script);
}

#[test]
fn descriptor_from_before_cannot_alter_a_protected_file() {
    require!(can_mount() && has_tools(&TOOLS));
    let array = Array::mounted(2, 1);
    let script = "echo kept > f; exec 3<> f
        for flag in a i; do chattr =$flag f; ! /bin/echo lost >&3; done
        ! chattr +S f
        cat f";
    let ran = sh(&array.mnt(), script);
    assert_eq!(ran.ok().says("not permitted").says("not supported").stdout, "kept\n");
}

#[test]
fn flags_and_birth_times_outlive_changes_and_the_loss_of_members() {
    require!(has_tools(&TOOLS));
    in_both_states(|array| {
        let before = std::time::SystemTime::now();
        sh(&array.mnt(), "mkdir d; touch small; seq 200000 > large; ln -s d link").ok();
        let births = || {
            ["d", "small", "large", "link"]
                .map(|name| fs::symlink_metadata(array.path(name)).unwrap().created().unwrap())
        };
        let born = births();
        assert!(born.is_sorted() && before <= born[0] && born[3] <= std::time::SystemTime::now());
        let changes =
            "touch -d 2001-01-01 d; seq 99999 > small; : > large; chattr +i small; chattr +ad d";
        sh(&array.mnt(), changes).ok();
        lean_on_rebuilt_members(array);
        assert_eq!(births(), born);
        let shown = sh(&array.mnt(), &[VERBS, "flags small; flags d; try 'rm -f small'"].concat());
        assert_eq!(shown.ok().stdout, "i\nad\ncannot rm -f small\n");
    });
}

#[test]
fn rename_can_leave_a_whiteout() {
    let script = r#"
        mkdir d e; chgrp 7 d; chmod 2777 d e; echo x > d/f; echo y > e/g; mkdir d/dir
        move() { python3 -c 'import ctypes, os, sys
c = ctypes.CDLL(None, use_errno=True)
c.renameat2(-100, sys.argv[1].encode(), -100, sys.argv[2].encode(), int(sys.argv[3]))
print(os.strerror(ctypes.get_errno()))' "$@"; }
        move d/f e/g 5; move d/f e/g 6; move d/f e/g 4; move d/dir d/moved 5
        stat -c '%n %F %t:%T %a %u %g %h' d/* e/g; cat e/g"#;
    prints_as_on_ext4(&["python3"], script);
}

#[test]
fn direct_append_in_many_pieces_lands_whole_in_an_append_only_file() {
    let script = r#"
        touch f; chattr +a f
        xfs_io -ad -c 'pwrite -q -b 16m -S 1 0 16m' -c 'pwrite -q -b 16m -S 2 0 16m' f; cksum f
        chattr -a f; xfs_io -d -c 'pwrite -q -S 3 0 4k' f; cksum f"#;
    prints_as_on_ext4(&TOOLS, script);
}

#[test]
fn mapping_cannot_change_what_others_read_of_an_append_only_file() {
    require!(can_mount() && has_tools(&["chattr", "python3"]));
    let array = Array::mounted(2, 1);
    let script = r#"echo kept > f; chattr +a f; python3 -c '
import mmap, os
mapping = mmap.mmap(os.open("f", os.O_RDWR | os.O_APPEND), 0)
mapping[:4] = b"lost"
print(open("f").read(), end="")
mapping[:4] = b"lost"
mapping.close()'; cat f"#;
    assert_eq!(sh(&array.mnt(), script).ok().stdout, "kept\nkept\n");
    array.vafs(&["sync"]).ok();
}
