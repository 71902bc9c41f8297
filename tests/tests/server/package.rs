//! The Debian package, its units, and `mount` and `umount` through its helpers.

use crate::sandbox::Sandbox;

fn installed(tools: &[&str], script: &str) {
    let Some(sandbox) = Sandbox::with(&[&["dpkg", "dpkg-deb", "strip"], tools].concat()) else {
        return;
    };
    sandbox.run(&format!("install_package\n{script}")).ok();
}

#[test]
fn package_carries_a_working_binary_manual_and_completions_and_purges_cleanly() {
    installed(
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
    installed(
        &["flock"],
        r#"
        mkdir d1 d2 d3 pool
        echo '/srv/d1:/srv/d2:/srv/d3 /srv/pool vafs defaults,nofail,noexec,wait=1,x-a.b=c 0 0' > /etc/fstab
        exits 1 mount -t vafs -o wait=0 /srv/d1:/srv/d2:/srv/d3 pool
        [ -z "$(find d1 d2 d3 -mindepth 1)" ]

        vafs create d1 d2 d3
        mount -a
        mount -a
        [ "$(findmnt -n -o FSTYPE /srv/pool)" = fuse.vafs ]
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
        umount pool
        "#,
    );
}

#[test]
fn systemd_accepts_the_units_and_orders_arrays_after_their_members() {
    let script = r#"
        mkdir /etc/vafs generated
        echo 'DISKS="/srv/a:/srv/b"' > /etc/vafs/pool.conf
        printf '%s\n' '#/x:/y /old vafs defaults' '/dev/sdz /srv/d1 ext4 defaults' \
            '/srv/d1/data:/srv/d\0402 /srv/my-pool vafs defaults,nofail 0 0' > /etc/fstab
        /usr/lib/systemd/system-generators/vafs-generator generated
        [ "$(ls generated | wc -l)" = 2 ]
        for unit in srv-d1.mount 'srv-d\x202.mount'; do
            grep -Fx "After=$unit" 'generated/srv-my\x2dpool.mount.d/members.conf'
        done
        grep -Fx After=srv-b.mount generated/vafs@pool.service.d/members.conf
        systemd-analyze verify --man=no vafs@pool.service vafs-scrub.service vafs-scrub.timer > said 2>&1
        exits 1 grep vafs said
    "#;
    installed(&["systemd-analyze", "systemd-escape"], script);
}

#[test]
fn commands_of_the_units_serve_scrub_and_stop() {
    installed(
        &[],
        r#"
        command_of() { sed -n 's/^ExecStart=//p' "/usr/lib/systemd/system/$1"; }
        mkdir d1 d2 d3
        vafs create d1 d2 d3
        DISKS=/srv/d1:/srv/d2:/srv/d3 AT=/srv/pool OPTIONS=defaults
        eval "exec $(command_of vafs@.service)" &
        await vafs status
        cp "$BINARY" pool/file
        $(command_of vafs-scrub.service) | grep 'Scrub done: 2 files'
        echo last > pool/note
        kill $!
        wait $!
        exits 1 findmnt /srv/pool
        vafs mount $DISKS --at pool
        grep last pool/note
        "#,
    );
}
