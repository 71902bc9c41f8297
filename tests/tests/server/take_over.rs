//! Two hosts that see the same images, each through loop devices of its own.

use crate::sandbox::Sandbox;
use std::fs;
use vafs_tests::rig::{Ran, sized};

/// `serve HOST OPTIONS` starts a daemon in the background, whose pid is then in `HOST.pid`.
const PAIR: &str = r#"
    new_host north; new_host south; give_disks 256M both north south
    disks="/dev/sdb /dev/sdc /dev/sdd"
    on north vafs create --shared $disks
    id=$(on south vafs status --json $disks | sed -n 's/^  "array": "\(.*\)",/\1/p')
    serve() {
        rm -f $1.pid $1.log
        on $1 sh -c "echo \$\$ > /mnt/$1.pid; exec vafs mount -f $id --at pool -o lease=$term,$2" > $1.log 2>&1 &
        await test -s $1.pid
    }
    # logs HOST TEXT
    logs() { until grep -q "$2" $1.log; do kill -0 $(cat $1.pid) || { cat $1.log >&2; return 1; }; sleep 0.1; done; }
    refused() { local said; ! said=$(on $1 vafs "${@:3}" 2>&1) && [[ $said == *"$2"* ]]; }
"#;

fn with_pair(tools: &[&str], script: &str) -> Option<Ran> {
    let sandbox = Sandbox::with(&[&["python3", "nsenter", "losetup", "blkid"], tools].concat())?;
    fs::write(sandbox.srv().join("saver.py"), include_str!("saver.py")).unwrap();
    fs::write(sandbox.srv().join("nfs_holder.py"), include_str!("nfs_holder.py")).unwrap();
    let term = format!("term={}", sized(8, 15));
    Some(sandbox.run(&[include_str!("hosts.sh"), &term, PAIR, script].concat()).ok())
}

#[test]
fn a_living_owner_keeps_out_every_command_that_writes_and_one_that_has_left_does_not() {
    with_pair(
        &[],
        r#"
        serve north; logs north Mounted; echo kept | on north tee pool/file
        for command in "mount $id" "mount $id -o ro" "mount $id --force" "rebuild $id" "shared off $id" \
            "salvage $id --to out" "create --wipe $disks"; do
            refused south 'in use on the host "north"' $command
        done
        on north vafs status | grep 'owner *north'
        on south vafs status --json $id | grep '"owner": "north"'
        on north mkdir plain
        refused north 'takes only bare devices' add /srv/plain
        refused north 'takes only bare devices' rebuild --replace 1 --with /srv/plain

        serve south standby; logs south 'standing by while the host "north"'
        for mode in ro rw; do on north vafs mount $id --at pool -o remount,$mode; done
        on north vafs status | grep 'owner *north'
        on north vafs unmount
        logs south Mounted
        [ "$(on south cat pool/file)" = kept ]
        exits 1 grep 'taken the array over' south.log
        on south vafs unmount

        refused south 'is missing' shared off /dev/sdb
        (on south vafs status /dev/sdb || true) | grep 'needs 2 members, and 1 are here'
        on south vafs shared off $id
        refused north 'only a shared array can have a standby' mount $id -o standby
        on north vafs mount $id --at pool; on north vafs sync
        before=$(cat *.img | cksum); sleep 3; [ "$before" = "$(cat *.img | cksum)" ]
        on north vafs status --json | grep '"shared": false'
        on north vafs unmount
        on north vafs shared on $id
        on south vafs mount $id --at pool
        refused north 'in use on the host "south"' mount $id
        "#,
    );
}

/// With `--nocapture` it shows how long the take-overs took.
#[test]
fn a_standby_takes_over_from_a_killed_owner_with_all_that_was_synced() {
    let script = r#"
        owner=north standby=south
        serve $owner; logs $owner Mounted
        for round in $(seq $rounds); do
            serve $standby standby; logs $standby 'standing by'
            saved=$(cat notes 2> /dev/null | wc -l || true)
            on $owner python3 /mnt/saver.py save pool /mnt/notes 2> /dev/null & saver=$!
            on $owner sh -c 'while dd if=/dev/zero of=pool/stream bs=1M count=30; do :; done' 2> /dev/null &
            await sh -c "[ \$(wc -l < notes) -gt $((saved + RANDOM % 30)) ]"
            kill -KILL $(cat $owner.pid); began=$(date +%s%3N)
            logs $standby Mounted
            echo "took $(($(date +%s%3N) - began))"
            exits 1 wait $saver
            on $standby python3 /mnt/saver.py check pool /mnt/notes
            on $standby vafs scrub | grep ', 0 repaired'
            on $standby vafs status | grep "taken the array over from .$owner"
            read -r owner standby <<< "$standby $owner"
        done
    "#;
    let script = format!("rounds={}{script}", sized(1, 20));
    let pairs = threads::map("pair", 10, &vec![(); sized(1, 10)], |()| with_pair(&[], &script));
    let lines = pairs.iter().flatten().flat_map(|ran| ran.stdout.lines());
    let millis: Vec<u64> =
        lines.filter_map(|line| line.strip_prefix("took ")?.parse().ok()).collect();
    println!(
        "{} take-overs, of {:?} to {:?} ms",
        millis.len(),
        millis.iter().min(),
        millis.iter().max()
    );
}

#[test]
fn an_owner_that_was_stopped_past_its_lease_writes_nothing_and_fails_its_programs() {
    with_pair(
        &[],
        r#"
        make_hook; sed -i s,/srv/heard,/mnt/heard, hook
        serve north on_event=/mnt/hook; logs north Mounted
        echo cached | on north tee pool/cached; on north cat pool/cached; on north vafs sync
        serve south standby
        kill -STOP $(cat north.pid)
        on north python3 /mnt/saver.py save pool /mnt/late & saver=$!
        logs south Mounted
        echo new | on south tee pool/newer; on south vafs unmount
        before=$(cat *.img | cksum)
        kill -CONT $(cat north.pid)
        exits 1 wait $saver; [ ! -s late ]
        await grep '^lease|.*has lost the lease' heard
        await eval '! on north stat pool/cached'
        exits 1 on north touch pool/more
        (on north vafs status || true) | grep 'has lost the lease'
        refused north 'has lost' mount $id --at pool -o remount,rw
        on north vafs unmount || true
        exits 1 grep -v '^lease\||the daemon ended' heard
        [ "$before" = "$(cat *.img | cksum)" ]
        on north vafs mount $id --at pool
        [ "$(on north cat pool/newer)" = new ]
        "#,
    );
}

#[test]
fn a_standby_outlasts_a_time_in_which_it_cannot_take_over() {
    with_pair(
        &[],
        r#"
        serve north; logs north Mounted
        serve south standby; logs south 'standing by'
        on south sh -c 'mkdir /dev/away; mv /dev/loop* /dev/away'
        on north vafs unmount
        logs south 'goes on trying'
        on south sh -c 'mv /dev/away/* /dev'
        logs south Mounted
        "#,
    );
}

#[test]
fn hosts_that_mount_in_the_same_instant_never_both_succeed() {
    with_pair(
        &[],
        r#"
        for round in 1 2 3; do
            for host in north south; do (on $host vafs mount $id --at pool -o lease=$term && echo $host >> won || true) & done
            wait
            [ $(wc -l < won) = 1 ]
            on $(cat won) vafs unmount; rm won
        done
        "#,
    );
}

#[test]
fn a_file_that_an_nfs_client_has_open_keeps_working_across_a_take_over() {
    with_pair(
        &["ganesha.nfsd", "rpcbind", "nfs-ls"],
        r#"
        cat > ganesha.conf <<'END'
NFS_CORE_PARAM { Enable_NLM = false; Enable_RQUOTA = false; Protocols = 3; }
EXPORT {
    Export_Id = 1; Path = /srv/pool; Protocols = 3; Access_Type = RW; Squash = None; SecType = sys;
    FSAL { Name = VFS; fsid_type = Major64; }
}
END
        export_from() {
            logs $1 Mounted
            on $1 mkdir /run/rpcbind; on $1 rpcbind
            on $1 ganesha.nfsd -F -f /mnt/ganesha.conf -L STDERR -N WARN -p /mnt/ganesha-$1.pid &
            await nfs-ls nfs://$1/srv/pool
            on $1 ip address add 192.0.2.100/24 dev eth0
            ip neighbour flush dev switch
        }
        serve north dirsync; export_from north
        serve south standby,dirsync
        coproc python3 nfs_holder.py 192.0.2.100 /srv/pool
        append() { echo $1 >&${COPROC[1]}; read -r said <&${COPROC[0]}; [ $said = $1 ]; }
        append before
        ip link set north down; kill -KILL $(cat north.pid ganesha-north.pid)
        export_from south
        # The mounts differ in their device numbers, as they would on two machines.
        [ $(on north findmnt -no MAJ:MIN /srv/pool) != $(on south findmnt -no MAJ:MIN /srv/pool) ]
        append after
        [ "$(on south uniq -c pool/held | xargs)" = '10000 before 10000 after' ]
        "#,
    );
}
