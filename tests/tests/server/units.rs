//! The systemd units, their generator, and the settings of `vafs@.service`.

use crate::sandbox::Sandbox;

#[test]
fn systemd_accepts_the_units_and_orders_arrays_after_their_members() {
    let script = r#"
        mkdir /etc/vafs generated
        printf '%s\n' 'DISKS="/srv/a:/srv/b"' AT=/srv/my-pool/ > /etc/vafs/pool.conf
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
    Sandbox::installed(&["systemd-analyze", "systemd-escape"], script);
}

#[test]
fn commands_of_the_units_serve_scrub_and_stop() {
    Sandbox::installed(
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

#[test]
fn service_has_a_mount_unit_for_others_to_require() {
    let script = r#"
        mkdir /etc/vafs generated
        printf '%s\n' DISKS=/srv/a:/srv/b 'AT="/srv/100% full"' > /etc/vafs/pool.conf
        echo nonsense > /etc/vafs/broken.conf
        /usr/lib/systemd/system-generators/vafs-generator generated
        unit='generated/srv-100\x25\x20full.mount'
        grep -x Requires=vafs@pool.service "$unit"
        grep -x After=vafs@pool.service "$unit"
        cp "$unit" /etc/systemd/system
        systemd-analyze verify --man=no "${unit#*/}" > said 2>&1
        exits 1 grep -e vafs -e full said
    "#;
    Sandbox::installed(&["systemd-analyze", "systemd-escape"], script);
}

#[test]
fn mounts_can_need_the_service_without_an_ordering_cycle() {
    let script = r#"
        mkdir /etc/vafs real; ln -s real link
        printf '%s\n' DISKS=/srv/a:/srv/b AT=/srv/link/pool > /etc/vafs/pool.conf
        printf '%s\n' '/srv/real/pool/home /home none bind' 'host:/x /srv/real/pool/x nfs defaults' > /etc/fstab
        systemctl enable vafs@pool
        systemd-analyze verify --man=no --generators=yes multi-user.target srv-real-pool.mount > said 2>&1
        exits 1 grep -e cycle -e vafs -e pool said
    "#;
    Sandbox::installed(&["systemd-analyze", "systemd-escape"], script);
}

#[test]
fn settings_from_any_editor_are_read_as_clean_ones() {
    let script = r#"
        clean=/usr/lib/vafs/clean-settings
        mkdir /etc/vafs
        printf '%s\n' DISKS=/srv/ä:/srv/b '# A remark' AT=/srv/pool OPTIONS=noatime > plain
        sed 's/$/\r/' plain > crlf
        tr '\n' '\r' < plain > cr
        { printf '\xef\xbb\xbf'; cat crlf; } > bom
        for encoding in UTF-16 UTF-16LE UTF-16BE; do iconv -f UTF-8 -t $encoding crlf > $encoding; done
        for file in plain crlf cr bom UTF-16*; do
            $clean $file copy
            [ "$(cat copy)" = "$(cat plain)" ]
            cp $file /etc/vafs/pool.conf
            mkdir for-$file
            /usr/lib/systemd/system-generators/vafs-generator for-$file
            diff -r for-plain for-$file
        done
        test -s for-plain/srv-pool.mount
        iconv -f UTF-8 -t LATIN1 plain > latin
        says 1 'save it as UTF-8' $clean latin
        { printf '# caf\xe9\n'; cat plain; } > remark
        $clean remark
        sed '/^AT/s/$/  # here/' plain > inline
        says 1 'a line of its own' $clean inline
        grep -v AT= plain > short
        says 1 'no line that sets AT=' $clean short
        says 1 'no such file' $clean absent
    "#;
    Sandbox::installed(&["systemd-escape", "iconv"], script);
}

/// `waits UNIT` lists the volumes that the generator orders a unit after.
const WITH_CRYPTTAB: &str = r#"
    cat > /etc/crypttab <<'END'
# old UUID=0 none luks
a       UUID=1 none luks,nofail
b-1     UUID=2 /etc/b.key
swap    /dev/sdz /dev/urandom swap
remote  UUID=3 none luks,_netdev
inside  /srv/pool/image none nofail
keyed   UUID=4 /home/key nofail
headed  UUID=5 none nofail,header=/srv/pool/header
END
    generate() {
        printf '%s\n' "$@" '/srv/pool/home /home none bind' > /etc/fstab
        rm -rf generated; mkdir generated
        /usr/lib/systemd/system-generators/vafs-generator generated
    }
    waits() {
        cat "generated/$1.d/vafs-luks.conf" | sed -n 's/^After=systemd-cryptsetup@\(.*\).service$/\1/p' |
            sed 's/\\x2d/-/' | sort -u | xargs
    }
    check_no_cycle() {
        systemd-analyze verify --man=no --generators=yes multi-user.target srv-pool.mount > said 2>&1 || true
        exits 1 grep -e cycle -e vafs -e srv-pool said
    }
    id=7c1e04d25b9f4a6c8e3d2f1a0b9c8d7e
"#;

#[track_caller]
fn with_crypttab(script: &str) {
    Sandbox::installed(&["systemd-analyze", "systemd-escape"], &[WITH_CRYPTTAB, script].concat());
}

#[test]
fn array_waits_for_the_luks_volumes_that_it_may_lie_on() {
    with_crypttab(
        r#"
        generate "$id /srv/pool vafs defaults"
        [ "$(waits srv-pool.mount)" = 'a b-1' ]
        check_no_cycle
        generate "$id /srv/pool vafs _netdev"
        [ "$(waits srv-pool.mount)" = 'a b-1 remote' ]
        generate "$id /srv/pool vafs nofail,x-vafs.luks=b-1:remote"
        [ "$(waits srv-pool.mount)" = 'b-1 remote' ]
        generate "$id /srv/pool vafs x-vafs.luks=none"
        [ -z "$(waits srv-pool.mount)" ]
        generate '/dev/mapper/a:/dev/sdb /srv/pool vafs defaults'
        [ "$(waits srv-pool.mount)" = a ]
        generate '/dev/group/one:/dev/group/two /srv/pool vafs defaults'
        [ "$(waits srv-pool.mount)" = 'a b-1' ]
        generate '/dev/sda:/dev/disk/by-id/ata-1 /srv/pool vafs defaults'
        [ -z "$(waits srv-pool.mount)" ]

        mkdir /etc/vafs
        printf '%s\n' DISKS=$id AT=/srv/pool > /etc/vafs/pool.conf
        generate
        [ "$(waits vafs@pool.service)" = 'a b-1' ]
        check_no_cycle
        "#,
    );
}

#[test]
fn filesystems_of_members_wait_for_luks_volumes_before_they_time_out() {
    with_crypttab(
        r#"
        echo 'own UUID=6 /srv/d2/key nofail' >> /etc/crypttab
        generate '/srv/d1/data:/srv/d2:/srv/d3:/srv/d4:/on/root /srv/pool vafs defaults' \
            'UUID=10 / ext4 defaults' '/dev/mapper/a /srv/d1 ext4 nofail' 'UUID="12" /srv/d2 ext4 nofail' \
            'LABEL=d\0403 /srv/d3 ext4 nofail' '/dev/sdb /srv/d4 ext4 nofail' 'UUID=15 /srv/d ext4 nofail'
        [ "$(waits dev-mapper-a.device)" = a ]
        [ "$(waits 'dev-disk-by\x2duuid-12.device')" = 'a b-1' ]
        [ "$(waits 'dev-disk-by\x2dlabel-d\x5cx203.device')" = 'a b-1 own' ]
        [ "$(find generated -name vafs-luks.conf | wc -l)" = 3 ]
        check_no_cycle
        "#,
    );
}

#[test]
fn list_of_devices_is_not_awaited_as_one_device() {
    let script = r#"
        echo '/dev/sdx:/dev/sdy /srv/pool vafs defaults' > /etc/fstab
        SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no --generators=yes srv-pool.mount > said 2>&1
        grep 'What: :/dev/sdx:/dev/sdy' said
        exits 1 grep -E '(Requires|BindsTo|After): dev-sdx.*device' said
        mkdir d1 d2 pool
        vafs create d1 d2
        timeout 100 mount -t vafs :/srv/d1:/srv/d2 pool
        timeout 100 umount pool
    "#;
    Sandbox::installed(&["systemd-analyze", "systemd-escape"], script);
}
