//! The generic options of mount(8), and changing them while the array is mounted.

use crate::sandbox::Sandbox;

/// An array in fstab. `has OPTION` asks the kernel about its mount.
fn with_array(script: &str) {
    let before = r#"
        mkdir d1 d2 d3 d4 pool
        vafs create --parity 2 d1 d2 d3 d4
        DISKS=/srv/d1:/srv/d2:/srv/d3:/srv/d4
        echo "$DISKS /srv/pool vafs defaults,wait=0" > /etc/fstab
        has() { findmnt -n -o OPTIONS /srv/pool | tr , '\n' | grep -x "$1"; }
    "#;
    Sandbox::installed(&[], &[before, script, "\numount pool"].concat());
}

#[test]
fn every_generic_option_mounts_and_reaches_the_kernel() {
    with_array(
        r#"
        for option in noatime nodiratime relatime lazytime nosymfollow dirsync sync noexec ro; do
            mount -o $option pool; has $option; umount pool
        done
        for option in async atime diratime norelatime nostrictatime nolazytime iversion noiversion \
            mand nomand silent loud exec symfollow 'context="a:b:c:s0:c1,c2"'; do
            vafs mount -o "$option" $DISKS --at pool; has relatime; has nosuid; umount pool
        done
        says 2 'does not know' mount -o nonsense pool

        mount -o suid pool; exits 1 has nosuid; has nodev; umount pool
        sed -i s/defaults/suid,dev/ /etc/fstab
        mkdir other; mount -t vafs $DISKS other; findmnt other | grep nosuid,nodev; umount other
        mount -o nosuid pool; has nosuid; exits 1 has nodev
        "#,
    );
}

#[test]
fn access_times_follow_the_rule_of_the_latest_remount() {
    with_array(
        r#"
        mount pool
        mkdir pool/dir; echo x > pool/file
        # moves PATH: whether a read moves an access time that `relatime` would leave alone.
        moves() {
            touch -a -d '+1 hour' "$1"
            local before=$(stat -c %x "$1")
            cat "$1" 2> /dev/null || ls "$1"
            [ "$(stat --cached=never -c %x "$1")" != "$before" ]
        }
        exits 1 moves pool/file
        mount -o remount,strictatime pool
        moves pool/file; moves pool/file; moves pool/dir
        mount -o remount,nodiratime pool
        moves pool/file; exits 1 moves pool/dir
        mount -o remount,noatime pool
        touch -a -d 2001-01-01 pool/file; cat pool/file
        stat --cached=never -c %x pool/file | grep ^2001
        mount -o remount,atime pool
        has relatime
        "#,
    );
}

#[test]
fn remount_changes_the_kernels_flags() {
    with_array(
        r#"
        mount pool
        cp /bin/true pool
        mount -o remount,noexec,dev pool
        exits 126 pool/true; exits 1 has nodev; has nosuid
        : > /etc/fstab
        mount -o remount,sync pool
        has sync; has noexec; exits 1 has nodev
        vafs mount -o remount,exec $DISKS --at pool
        pool/true; has sync
        says 0 'only when the array is mounted anew' mount -o remount,cache=64M pool
        "#,
    );
}

#[test]
fn remount_goes_to_read_only_and_back_under_open_files() {
    with_array(
        r#"
        mount pool
        mkdir pool/dir; seq 300000 | tee expected > pool/dir/file
        exec 3< pool/dir/file 4> pool/writing
        says 1 'open for writing' mount -o remount,ro pool
        echo still >&4; exec 4>&-
        while [ ! -e enough ]; do dd if=pool/dir/file iflag=direct bs=64k status=none | cmp - expected; done &
        members() { find d? -printf '%p %s %T@ %C@\n' | sort; }
        for round in 1 2 3; do
            mount -o remount,ro pool
            has ro; vafs status | grep read-only
            before=$(members)
            says 1 Read-only touch pool/new
            cmp pool/dir/file expected; vafs sync
            [ "$(members)" = "$before" ]
            mount -o remount,rw pool
            echo $round > pool/$round
        done
        touch enough; wait $!
        # It was opened before the remounts, and must still be kept for its reader.
        rm pool/dir/file; vafs sync; dd iflag=nocache count=0 <&3; cmp - expected <&3; exec 3<&-
        umount pool; mount pool
        [ "$(cat pool/[123] pool/writing | xargs)" = '1 2 3 still' ]
        vafs scrub | grep ', 0 repaired'
        "#,
    );
}

#[test]
fn read_only_mount_becomes_writable_once_members_are_back_and_shows_their_changes() {
    with_array(
        r#"
        away() { for disk; do mv $disk $disk.away; done; }
        back() { for disk; do mv $disk.away $disk; done; }
        mount pool; echo old > pool/file; umount pool
        away d3 d4
        mount -o force pool; echo 'much newer' > pool/file; touch pool/added; umount pool
        back d3 d4; away d1 d2

        mount pool
        has ro; grep old pool/file; test ! -e pool/added
        exec 3< pool/file
        says 1 'stays read-only' mount -o remount,rw pool
        has ro; grep old pool/file
        back d1 d2
        mount -o remount,rw pool
        grep 'much newer' <&3; exec 3<&-
        rm pool/added
        await vafs status
        "#,
    );
}

#[test]
fn remount_leaves_out_another_arrays_disk_in_the_place_of_an_absent_member() {
    with_array(
        r#"
        mkdir e1 e2; vafs create e1 e2
        mv d4 d4.away; mount pool; mv e1 d4
        before=$(find d4 -printf '%p %s %T@\n')
        mount -o remount,ro pool; has ro
        mount -o remount,rw pool; echo x > pool/file
        [ "$(find d4 -printf '%p %s %T@\n')" = "$before" ]
        "#,
    );
}

#[test]
fn remount_that_could_not_open_the_array_again_is_refused_or_raises_the_alarm() {
    with_array(
        r#"
        make_hook
        mount -o on_event=/srv/hook pool; echo kept > pool/file; mount -o remount,ro pool
        for disk in d1 d2 d3; do mv $disk $disk.away; done
        says 1 'only 1 of 4 members' mount -o remount,rw pool
        dd if=pool/file iflag=direct | grep kept
        mkdir -p d{1,2,3}/.vafs
        says 1 'the array is closed' mount -o remount,rw pool
        await grep '^failure.*until a remount succeeds' heard
        { vafs status || true; } | grep 'until a remount succeeds'
        for disk in d1 d2 d3; do rm -r $disk; mv $disk.away $disk; done
        mount -o remount,rw pool; echo more >> pool/file

        for member in 1 2 3; do vafs degrade --fail $member --force; done
        says 1 'stays read-only' mount -o remount,rw pool
        "#,
    );
}

#[test]
fn remounts_at_once_leave_the_kernel_and_the_daemon_agreed() {
    with_array(
        r#"
        mount pool
        for round in {1..15}; do
            mount -o remount,ro pool & mount -o remount,rw pool; wait $!
            has ro || mkdir pool/$round
        done
        "#,
    );
}

#[test]
fn remount_that_finds_its_array_gone_leaves_the_filesystem_underneath_alone() {
    with_array(
        r#"
        mount -t tmpfs under pool; mount -t vafs $DISKS pool
        daemon=$(daemon_of pool)
        mkdir bound; mount --bind pool bound
        # It has read the list of mounts by the time that it asks the daemon.
        kill -STOP $daemon
        vafs mount -o remount,ro $DISKS --at pool 2> said &
        await sh -c 'ss -xlH | grep -E "LISTEN +1 .*/run/vafs/"'
        umount -cil pool; kill -CONT $daemon
        exits 1 wait $!
        grep 'no longer mounted' said; has rw
        umount bound
        "#,
    );
}
