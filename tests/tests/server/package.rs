//! The Debian package, and `mount` and `umount` through its helpers.

use crate::sandbox::Sandbox;

#[test]
fn package_carries_a_working_binary_manual_and_completions_and_purges_cleanly() {
    Sandbox::installed(
        &["zgrep"],
        r#"
        /usr/bin/vafs demo | grep 'Every byte came back'
        for page in vafs vafs-mount vafs-rebuild vafs-scrub mount.vafs; do
            dpkg -L vafs | grep -x "/usr/share/man/man8/$page.8.gz"
        done
        dpkg-deb -x /run/packages/vafs_*.deb unpacked
        zgrep -F 'replace' unpacked/usr/share/man/man8/vafs-rebuild.8.gz
        test -s /usr/share/zsh/vendor-completions/_vafs
        test -s /usr/share/fish/vendor_completions.d/vafs.fish
        . /usr/share/bash-completion/completions/vafs
        COMP_WORDS=(vafs reb) COMP_CWORD=1
        _vafs vafs reb vafs
        [ "${COMPREPLY[*]}" = rebuild ]
        timer=/etc/systemd/system/timers.target.wants/vafs-scrub.timer
        test -L $timer
        dpkg --purge vafs
        test ! -L $timer -a ! -L /sbin/mount.vafs -a ! -e /usr/bin/vafs
        "#,
    );
}

#[test]
fn fstab_line_mounts_and_umount_waits_for_the_daemon() {
    Sandbox::installed(
        &["flock"],
        r#"
        mkdir d1 d2 d3 pool
        echo '/srv/d1:/srv/d2:/srv/d3 /srv/pool vafs defaults,nofail,noexec,wait=1,x-a.b=c 0 0' > /etc/fstab
        exits 1 mount -t vafs -o wait=0 /srv/d1:/srv/d2:/srv/d3 pool
        [ -z "$(find d1 d2 d3 -mindepth 1)" ]

        vafs create d1 d2 d3
        mount -a
        mount -a
        findmnt -n -o FSTYPE,SOURCE /srv/pool | grep -Ex 'fuse(blk)?\.vafs +vafs-[0-9a-f]{8}'
        findmnt -n -o OPTIONS /srv/pool | grep nosuid,nodev,noexec
        cp "$BINARY" pool/file
        (cd pool && ! umount /srv/pool)
        umount pool
        for disk in d1 d2 d3; do flock -n $disk/.vafs/log test -f $disk/file; done

        mv d2 away
        mount -t vafs -o ro,wait=1 /srv/d1:/srv/d2:/srv/d3 pool
        exits 3 vafs status
        cmp "$BINARY" pool/file
        exits 1 touch pool/new
        umount pool

        mount -t fuse.vafs -o wait=200 /srv/d1:/srv/d2:/srv/d3 pool 2> said &
        await grep 'waiting.*d2' said
        mv away d2
        wait $!
        vafs status
        [ "$(findmnt -n -o FSTYPE /srv/pool)" = fuse.vafs ]
        umount pool
        "#,
    );
}

#[test]
fn mount_all_passes_over_a_mounted_array_but_not_over_another() {
    Sandbox::installed(
        &[],
        r#"
        mkdir d1 d2 d3 e1 e2 pool
        vafs create e1 e2
        vafs mount d1 d2 --at pool
        vafs add d3
        echo '/srv/d1:/srv/d2:/srv/d3 /srv/pool vafs defaults' > /etc/fstab
        mount -a
        [ "$(grep -c ' /srv/pool ' /proc/mounts)" = 1 ]
        says 1 'already mounted' mount -o ro pool
        says 1 'already mounted' mount -t vafs /srv/e1:/srv/e2 pool
        says 1 'already mounted' vafs mount d1 d2 d3 --at pool
        umount pool
        "#,
    );
}

#[test]
fn udev_names_members_and_gives_them_no_links_to_fight_over() {
    Sandbox::installed(
        &["udevadm", "losetup", "mke2fs"],
        r#"
        truncate -s 100M one two journal
        trap 'losetup -d $one $two $journal' EXIT
        one=$(losetup -f --show one); two=$(losetup -f --show two); journal=$(losetup -f --show journal)
        vafs create $one $two
        mke2fs -q -O journal_dev -L other $journal

        # `udevadm test` makes the links, which must not reach the host.
        mkdir /run/dev
        cp -a /dev/null $one $two $journal /run/dev
        mount -t tmpfs dev /dev
        cp -a /run/dev/* /dev
        mkdir -p /etc/udev/rules.d
        echo 'SYMLINK+="own/%k own/a\x20b"' > /etc/udev/rules.d/50-own.rules
        ask() { udevadm test "/sys/class/block/${1#/dev/}" > said 2> log; }

        for member in $one $two; do
            ask $member
            exits 1 grep -E '69-vafs.rules:[0-9]+ (Invalid|Unknown)' log
            for line in ID_FS_TYPE=vafs_member ID_FS_USAGE=raid UDISKS_IGNORE=1 UDISKS_AUTO=0 UDISKS_SYSTEM=1; do
                grep -x $line said
            done
            grep ^DEVLINKS= said | tr '= ' '\n\n' > links
            grep -x "/dev/own/${member#/dev/}" links
            grep -Fx '/dev/own/a\x20b' links
            exits 1 grep -e by-uuid -e by-label links
        done
        ask $journal
        grep -x ID_FS_TYPE=jbd said
        grep '^DEVLINKS=.*by-label/other' said
        exits 1 grep UDISKS_IGNORE said
        "#,
    );
}
