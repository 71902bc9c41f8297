//! Real programs, each judged by its own verification.

use crate::files::assert_holds;
use crate::grounds::{assert_is_stored, in_both_states};
use std::net::TcpListener;
use vafs_tests::rig::{self, Array, MIB, Tree, noise, sh, sized};

/// Runs `work` beside the mount point `mnt`. Runs `verify` there after a remount, a rebuild and
/// the loss of other members. Both find `noise`, a file of 3 MiB.
fn works(tools: &[&str], work: &str, verify: impl Fn(&Array)) {
    if rig::has_tools(tools) {
        in_both_states(|array| {
            std::fs::write(array.dir().join("noise"), noise(1, 3 * MIB)).unwrap();
            sh(array.dir(), work).ok();
            assert_is_stored(array);
            verify(array);
        });
    }
}

#[test]
fn git_clones_collects_and_checks() {
    const GIT: &str = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
        git() { command git -c user.name=Tester -c user.email=tester@example.org \"$@\"; }\n";
    let work = "git init -q origin
        for round in 1 2 3 4; do
            mkdir origin/$round
            tail -c +$round noise | head -c 500000 | split -b 9000 - origin/$round/
            seq $round 20000 > origin/numbers
            git -C origin add .
            git -C origin commit -qm $round
        done
        git clone -q --no-local origin mnt/clone
        git -C mnt/clone checkout -q HEAD~2
        git -C mnt/clone commit -q --allow-empty -m aside
        git -C mnt/clone checkout -q -
        git -C mnt/clone gc -q --aggressive --prune=now";
    let verify = "git -C mnt/clone fsck --full --strict
        git -C mnt/clone diff --exit-code
        diff -r -x .git origin mnt/clone";
    works(&["git"], &format!("{GIT}{work}"), |array| {
        sh(array.dir(), &format!("{GIT}{verify}")).ok();
    });
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    let workspace = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let this_project =
        format!("rsync -a --exclude target --exclude .git '{workspace}/' mnt/project");
    let small_project = "cargo new -q --vcs none --name vafs mnt/project".to_owned();
    let (sources, greeting) = sized((small_project, "Hello"), (this_project, "Usage: vafs"));
    let run = "cd mnt/project
        cargo run --offline --target-dir target --bin vafs --config profile.dev.opt-level=0 \
            --config 'profile.dev.package.\"*\".opt-level=0' -- --help";
    works(&["cargo", "rsync"], &format!("{sources}\n{run}"), |array| {
        let again = sh(array.dir(), run).ok().says(greeting);
        assert!(!again.stderr.contains("Compiling"), "{}", again.stderr);
    });
}

#[test]
fn sqlite_in_wal_mode_keeps_the_rows_of_four_writers() {
    let work = "sqlite3 mnt/db 'pragma journal_mode = wal' 'create table t(writer, n, body)' \
            'create index by_n on t(n)' | grep -x wal
        for writer in 1 2 3 4; do
            seq 200 | sed \"s/.*/insert into t values($writer, &, randomblob(6000));/\" |
                sqlite3 -bail -cmd '.timeout 200000' -cmd 'pragma wal_autocheckpoint = 100' \
                    -cmd 'pragma mmap_size = 100000000' mnt/db &
            writers=\"$writers $!\"
        done
        for writer in $writers; do wait $writer; done";
    works(&["sqlite3"], work, |array| {
        let query = "sqlite3 mnt/db 'pragma integrity_check' 'select count(*), sum(n) from t'";
        assert_eq!(sh(array.dir(), query).ok().stdout, "ok\n800|80400\n");
    });
}

#[test]
fn rsync_copies_every_kind_of_object_in_and_out() {
    let work = "mkdir -p source/shared/deeper
        cd source
        head -c 600000 ../noise | split -b 5000 - shared/deeper/
        cp ../noise large
        ln large shared/link
        ln -s ../large shared/symlink
        dd status=none if=large of=sparse bs=64k seek=300 count=2
        mkfifo fifo
        mknod device c 1 3
        chown -h 1:2 large shared/symlink
        chmod 4755 large
        chmod 3777 shared
        setfacl -m u:1:rw,g:2:r sparse
        setfacl -m d:u:1:rwx shared
        setfattr -n user.colour -v blue large shared
        setfattr -h -n trusted.origin -v here shared/symlink
        find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +
        rsync -aHAXS . ../mnt/copy";
    works(&["rsync", "setfacl", "setfattr"], work, |array| {
        let script = "rsync -aHAXS mnt/copy/ back && rsync -aHAXSnic --delete source/ mnt/copy";
        assert_eq!(sh(array.dir(), script).ok().stdout, "");
        let source = Tree::read(array.dir().join("source"));
        source.assert_is_copied_to(array.path("copy"));
        source.assert_is_copied_to(array.dir().join("back"));
    });
}

#[test]
fn fio_reads_back_buffered_mapped_direct_and_streamed_writes() {
    let fio = format!(
        "fio --directory=mnt --size={} --verify=crc32c --verify_fatal=1 --rw=randwrite --numjobs=2",
        sized("4M", "64M")
    );
    let jobs = "--name=buffered --bs=6k --fsync=64 --name=mapped --ioengine=mmap --bs=8k \
        --name=direct --ioengine=libaio --direct=1 --iodepth=8 --bs=4k \
        --name=streamed --rw=write --bs=1M";
    works(&["fio"], &format!("{fio} {jobs}"), |array| {
        sh(array.dir(), &format!("{fio} --verify_only {jobs}")).ok();
    });
}

#[test]
fn qemu_img_converts_and_compares() {
    let work = "for at in 0 9 40; do dd status=none if=noise of=disk.raw bs=1M seek=$at; done
        qemu-img convert -W -t none -O qcow2 -o preallocation=falloc disk.raw mnt/disk.qcow2
        qemu-img convert -O raw mnt/disk.qcow2 mnt/disk.raw";
    let verify = "qemu-img check mnt/disk.qcow2
        qemu-img compare disk.raw mnt/disk.qcow2
        cmp disk.raw mnt/disk.raw";
    works(&["qemu-img"], work, |array| drop(sh(array.dir(), verify).ok()));
}

#[test]
fn smbclient_makes_a_round_trip_through_samba() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let round_trip = "client 'mkdir folder; cd folder; put noise sent; put noise deleted; rename sent renamed; rm deleted'
        client 'get folder/renamed fetched'";
    let work = format!("port={port}\n{}{round_trip}", include_str!("samba.sh"));
    works(&["smbd", "smbclient"], &work, |array| {
        assert_holds(array.dir().join("fetched"), &noise(1, 3 * MIB));
        assert_holds(array.path("folder/renamed"), &noise(1, 3 * MIB));
        assert!(!array.path("folder/deleted").exists());
    });
}
