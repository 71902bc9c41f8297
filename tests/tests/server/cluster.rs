//! Runs the `sh` blocks of the page on several machines, each part on the hosts that its comment names.

use crate::manual::page;
use crate::sandbox::Sandbox;
use vafs_tests::rig::sized;

const TOOLS: [&str; 5] = ["nsenter", "losetup", "blkid", "dpkg", "strip"];

/// `ssh` leads to another host, and `pcs` edits a file in place of a cluster.
const SHIMS: &str = r#"
    printf '%s\n' '#!/bin/sh' 'host=$1; shift' \
        'exec nsenter --target $(cat /mnt/hosts/$host/pid) --mount --uts --net "$@"' > /usr/local/sbin/ssh
    printf '%s\n' '#!/bin/sh' 'exec /usr/sbin/pcs -f /mnt/cib.xml "$@"' > /usr/local/sbin/pcs
    chmod +x /usr/local/sbin/{ssh,pcs}
"#;

/// Defines `block1`, `block2` and so on.
fn blocks() -> String {
    let on_hosts = |part: &str| {
        let (hosts, commands) = part.split_once('\n').unwrap();
        let hosts = hosts.replace(',', "");
        format!(
            "for host in {hosts}; do on $host bash -exo pipefail <<'END'\n{commands}END\ndone\n"
        )
    };
    let define = |(block, number): (&str, u8)| {
        let parts = block.split_once("```").unwrap().0.split("# on ").skip(1);
        format!("block{number}() {{\n{}}}\n", parts.map(on_hosts).collect::<String>())
    };
    let blocks: Vec<_> =
        page("docs/guide/hosts.md").split("```sh\n").skip(1).zip(1..).map(define).collect();
    assert_eq!(blocks.len(), 6, "each block is run by a test below");
    blocks.concat()
}

fn run(tools: &[&str], script: &str) {
    if let Some(sandbox) = Sandbox::with(&[&TOOLS, tools].concat()) {
        sandbox
            .run(
                &["install_package\n", include_str!("hosts.sh"), SHIMS, &blocks(), script].concat(),
            )
            .ok();
    }
}

#[test]
fn pacemaker_takes_the_resources_and_its_agent_moves_the_array() {
    run(
        &["pcs", "crm_resource", "crm_verify", "fence_ipmilan", "fuser", "modprobe"],
        r#"
        new_host north; new_host south; give_disks 128M both north south
        block2
        await on south vafs sync --at /srv/pool
        echo kept | on south tee pool/file; on south vafs unmount
        export id=$(on north vafs status --json /dev/sd{b,c,d} | sed -n 's/^  "array": "\(.*\)",/\1/p')
        block3
        crm_verify --xml-file cib.xml
        agent() { on $1 env CIB_file=/mnt/cib.xml crm_resource --resource pool --force-$2; }
        agent north start; agent north check
        exits 1 agent south start
        kill -KILL $(on north vafs status --json | sed -n 's/^  "pid": \([0-9]*\).*/\1/p')
        if on north env CIB_file=/mnt/cib.xml crm_resource --resource pool --force-check=20; then false; fi
        agent north stop
        agent south start
        [ "$(on south cat pool/file)" = kept ]
        agent south stop
        exits 1 on south findmnt /srv/pool
        "#,
    );
}

#[test]
fn glusterfs_on_three_arrays_outlives_a_disk_in_each_and_grows_by_a_host() {
    let script = r#"
        for host in east west centre annex; do new_host $host; give_disks 1G $host $host; on $host glusterd; done
        new_host desk
        # Each host takes a new peer in a moment after the probe has returned.
        printf '%s\n' '#!/bin/sh' '/usr/sbin/gluster --mode=script "$@" || exit' \
            'hosts="$(hostname) $(/usr/sbin/gluster peer status | sed -n "s/^Hostname: //p")"' \
            'peers() { ssh $1 /usr/sbin/gluster peer status | grep -c "in Cluster (Connected"; }' \
            'for host in $hosts; do until [ $(($(peers $host) + 1)) = $(echo $hosts | wc -w) ]; do sleep 0.2; done; done' \
            > /usr/local/sbin/gluster
        chmod +x /usr/local/sbin/gluster
        block4
        cp -a $tree expected; head -c 40M /dev/urandom > expected/large
        ln expected/large expected/link; ln -s large expected/symlink; setfattr -n user.note -v kept expected/large
        on desk cp -a /mnt/expected office/tree
        compare() {
            on desk umount office; on desk mount -t glusterfs east:/office /srv/office
            on desk rsync -naHXci --omit-dir-times --omit-link-times --delete /mnt/expected/ office/tree > differences
            [ ! -s differences ]
        }
        for place in east-sdb west-sdc centre-sdd; do
            host=${place%-*}
            [ -n "$(on $host find pool/brick/tree -type f -size +0)" ]
            truncate -s 0 $place.img; on $host losetup --set-capacity /dev/${place#*-}
        done
        seq 500000 | tee expected/later | on desk dd of=office/tree/later conv=fsync; on desk touch -r /mnt/expected/later office/tree/later
        compare
        for host in east west centre; do await exits 3 on $host vafs status; done

        block5
        await eval '[ $(on east gluster volume rebalance office status | grep -c completed) = 4 ]'
        [ "$(on east gluster volume rebalance office status --xml | grep -o '<failures>[0-9]*' | sort -u)" = '<failures>0' ]
        [ -n "$(on annex find pool/brick/tree -type f -size +0)" ]
        compare

        on west vafs sync; kill -KILL $(on west vafs status --json | sed -n 's/^  "pid": \([0-9]*\).*/\1/p')
        block6
        await eval '[ $(on east gluster volume status office | grep -c " Y ") = 4 ]'
        compare
        for name in {1..12}; do echo $name | tee expected/$name | on desk dd of=office/tree/$name status=none; done
        on desk diff -r --no-dereference /mnt/expected office/tree
    "#;
    let tree = sized("/run/checkout", "/usr/include/linux");
    run(
        &["glusterd", "gluster", "glusterfs", "rsync", "setfattr"],
        &format!("tree={tree}{script}"),
    );
}

#[test]
fn a_standby_copy_follows_its_array() {
    run(
        &[],
        r#"
        for host in east spare; do
            new_host $host; give_disks 128M $host $host
            on $host vafs create /dev/sd{b,c,d}; on $host vafs mount /dev/sd{b,c,d} --at pool
        done
        on east vafs volume create home; on east cp -r /usr/share/doc/vafs pool/home
        block1
        [ "$(on spare ls pool/home/.snapshots | xargs)" = 'monday tuesday' ]
        on spare diff -r /usr/share/doc/vafs pool/home/vafs
        "#,
    );
}
