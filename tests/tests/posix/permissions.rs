//! ACLs, special mode bits and capabilities. Each script must print what it prints on ext4.

use crate::grounds::prints_as_on_ext4;

#[test]
fn default_acl_is_inherited_and_overrides_the_umask() {
    let script = "mkdir top; umask 077
        setfacl -m u:1:rwx,d:u:1:rwx,d:g:2:rx,d:o::r top
        mkdir -p top/dir/deeper; touch top/file top/dir/file; mkfifo top/fifo; ln -s file top/link
        setfacl -k top/dir; touch top/dir/plain
        chmod 640 top/file
        for path in $(find top | sort); do stat -c '%n %a' $path; getfacl -n $path; done";
    prints_as_on_ext4(&["setfacl", "getfacl"], script);
}

#[test]
fn acl_grants_and_denies_access() {
    let script = "echo secret > file; chmod 600 file
        for change in 'setfacl -m u:1:r' 'chmod g=' 'chmod 644' 'setfacl -m u:1:-' 'setfacl -b'; do
            $change file
            echo $change: $(stat -c %a file) $($alice cat file 2>&1), $($bob cat file 2>&1)
        done";
    prints_as_on_ext4(&["setfacl"], script);
}

#[test]
fn setgid_directory_passes_on_its_group_and_sticky_one_guards_names() {
    let script = "mkdir shared; chgrp 2 shared; chmod 3777 shared; cd shared
        $alice mkdir dir; $alice touch file dir/file; $alice ln -s file link
        $bob rm -f file 2>&1 || true
        $bob mv file taken 2>&1 || true
        stat -c '%n %a %u %g' * dir/file";
    prints_as_on_ext4(&[], script);
}

#[test]
fn changes_clear_setuid_and_setgid_as_on_ext4() {
    let script = "echo source > source
        for mode in 6777 2767; do for owner in 0:0 1:1 1:2; do for user in \"$alice\" env; do
            for change in 'echo >> f' 'echo 1<> f' ': > f' 'truncate -s 1 f' 'fallocate -l 9999 f' \
                    'xfs_io -c \"copy_range source\" f' 'chgrp 1 f' 'chown : f' 'touch f' \
                    'setfacl -m u:2:r f'; do
                rm -f f; echo data > f; chown $owner f; chmod $mode f
                $user sh -c \"$change\" 2> /dev/null || true
                echo \"$mode $owner, $user $change: $(stat -c %a f)\"
            done
        done; done; done";
    prints_as_on_ext4(&["setfacl", "xfs_io"], script);
}

#[test]
fn changes_drop_file_capabilities_as_on_ext4() {
    let script =
        "for change in 'echo >> f' 'echo 1<> f' 'truncate -s 1 f' 'chown 1 f' 'chmod 700 f'
        do
            rm -f f; echo data > f; setcap cap_chown+p f
            eval \"$change\"
            echo \"$change: $(getcap f)\"
        done";
    prints_as_on_ext4(&["setcap", "getcap"], script);
}
