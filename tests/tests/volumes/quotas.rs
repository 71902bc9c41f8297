//! What a quota counts, and what happens at its edge.

use crate::{df, fill_up, script, used, volume};
use std::fs;
use vafs_tests::rig::{Array, KIB, MIB, can_mount, has_tools, wait_briefly_until};

const BLOCK: u64 = 4 * KIB;

#[test]
fn eight_racing_writers_stop_at_the_quota_and_deleting_frees_it_at_once() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    script(&array, "v volume create a --quota 32M; v volume create b --quota 32M");
    for has_snapshot in [false, true] {
        let written: u64 = std::thread::scope(|scope| {
            let array = &array;
            let write = |number: u64| {
                scope.spawn(move || fill_up(&array.path(format!("a/{number}")), MIB >> number))
            };
            let writers: Vec<_> = (0..8).map(write).collect();
            let ends = writers.into_iter().map(|it| it.join().unwrap());
            ends.inspect(|end| assert_eq!(end.1, libc::EDQUOT)).map(|end| end.0).sum()
        });
        assert!((31 * MIB..=32 * MIB).contains(&written), "{written}");
        assert!((written..=32 * MIB).contains(&used(&array, "/a")));
        script(&array, "fill 8M b/goes-on; fill 8M outside");
        if has_snapshot {
            array.vafs(&["snapshot", "create", "--volume", "a"]).ok();
        }
        (0..8).for_each(|number| fs::remove_file(array.path(format!("a/{number}"))).unwrap());
        assert_eq!(df(&array, "a"), [32 * MIB, BLOCK, 32 * MIB - BLOCK]);
        for _ in 0..5 {
            fs::write(array.path("a/again"), vec![1; 20 << 20]).unwrap();
            fs::remove_file(array.path("a/again")).unwrap();
        }
        assert_eq!(used(&array, "/a"), BLOCK);
    }
    assert!(volume(&array, "/a")["snapshot_bytes"].as_u64().unwrap() >= 31 * MIB);
}

#[test]
fn a_quota_counts_blocks_once_whatever_their_names_and_also_across_a_kill() {
    require!(can_mount() && has_tools(&["fallocate", "setfattr"]));
    let array = Array::mounted(2, 1);
    script(&array, "v volume create a --quota 8M");
    let mut blocks = 1;
    for (change, more) in [
        ("touch empty; mkfifo fifo; ln -s target symlink; mkdir dir", 4),
        ("fill 400K file; ln file dir/link", 100),
        ("rm file", 0),
        ("truncate -s 1T sparse; echo x | dd of=sparse bs=4K seek=100000000 conv=notrunc", 1),
        ("fallocate -l 1M reserved", 256),
        ("dd if=/dev/urandom of=reserved bs=1M count=1 conv=notrunc", 0),
        ("fallocate -p -l 512K reserved", -128),
        ("setfattr -n user.short -v x dir/link", 1),
        ("setfattr -n user.long -v $(printf %40000s | tr ' ' x) dir/link", 10),
        ("setfattr -x user.long dir/link", -10),
        ("says quota fallocate -l 1G reserved", 0),
    ] {
        script(&array, &format!("cd a; {change}"));
        blocks += more;
        assert_eq!(used(&array, "/a"), blocks as u64 * BLOCK, "after {change}");
    }
    let open = fs::File::open(array.path("a/dir/link")).unwrap();
    fs::remove_file(array.path("a/dir/link")).unwrap();
    assert_eq!([used(&array, "/a"), df(&array, "a/dir")[1]], [blocks as u64 * BLOCK; 2]);
    open.sync_all().unwrap();
    array.kill();
    drop(open);
    array.mount();
    assert_eq!(used(&array, "/a"), (blocks as u64 - 101) * BLOCK);
}

#[test]
fn empty_files_names_and_xattrs_do_not_get_round_a_quota() {
    require!(can_mount() && has_tools(&["setfattr"]));
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a --quota 256K; cd a
        says quota touch {1..100}; [ $(ls | wc -l) = 63 ]
        says quota mkdir dir; says quota ln -s target symlink
        rm {2..63}; long=$(printf %60000s | tr ' ' x)
        for name in 1 2 3 4; do setfattr -n user.$name -v $long 1; done
        says quota setfattr -n user.5 -v $long 1
        links() { for name in {1..200}; do ln 1 $(printf %0250d $name) || return; done; }
        says quota links; [ $(ls | wc -l) -lt 100 ]
    "#;
    script(&array, text);
    assert_eq!(used(&array, "/a"), 256 * KIB);
}

#[test]
fn a_volume_above_its_quota_can_overwrite_and_delete_but_not_add() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; fill 4M a/file; fill 4M a/other
        v volume set a --quota 1M 2>&1 | grep -q 'more than its quota'
        dd if=/dev/urandom of=a/file bs=1M count=4 conv=notrunc; mv a/other a/renamed; chmod 600 a/file
        says quota dd if=/dev/zero of=a/file bs=1 count=1 oflag=append conv=notrunc
        rm a/renamed; truncate -s 500K a/file; echo more >> a/file
        v volume set a --quota none; fill 4M a/other
    "#;
    script(&array, text);
    assert!(volume(&array, "/a")["quota_bytes"].is_null());
    assert_eq!(df(&array, "a")[1], used(&array, "/a"));
}

#[test]
fn status_the_metrics_and_the_hook_tell_of_use_and_overcommitment() {
    require!(can_mount());
    let array = Array::blank(3);
    let (hook, heard) = (array.dir().join("hook"), array.dir().join("heard"));
    fs::write(&hook, format!("#!/bin/sh\necho \"$VAFS_EVENT $VAFS_MESSAGE\" >> {heard:?}\n"))
        .unwrap();
    vafs_tests::rig::sh(array.dir(), "chmod +x hook").ok();
    array.try_mount(&["--on-event", hook.to_str().unwrap()]).ok();
    let text = r#"
        v volume create large --quota 1P; v volume create calm --quota 10M; fill 8M calm/file
        for name in a 'b "c"'; do v volume create "$name" --quota 10M; head -c 9500K /dev/zero > "$name/file"; done
    "#;
    script(&array, text);
    let told = || fs::read_to_string(&heard).unwrap_or_default();
    wait_briefly_until("the hook has heard of both", || told().lines().count() == 2);
    assert!(told().starts_with("quota volume \"/a\" holds 9."), "{}", told());
    let status = array.status();
    let [over, free] =
        ["overcommitted_bytes", "free_bytes"].map(|key| status[key].as_u64().unwrap());
    assert_eq!(over + free, (1 << 50) + 30 * MIB - (8192 + 19000) * KIB - 4 * BLOCK);
    let [size, _, available] = df(&array, "large");
    assert!(size == 1 << 50 && available < status["total_bytes"].as_u64().unwrap());
    array.vafs(&["status"]).says("overcommitted by").says("/a holds 9.3 MiB of 10.0 MiB");
    let metrics = array.vafs(&["status", "--prometheus"]).says("vafs_overcommitted_bytes{").stdout;
    let value = |name: &str| {
        let mut lines = metrics.lines().filter(|line| line.starts_with(name));
        lines.find_map(|line| line.split_once(r#",volume="/b \"c\""} "#)?.1.parse::<u64>().ok())
    };
    assert_eq!(value("vafs_volume_quota_bytes"), Some(10 * MIB));
    assert_eq!(value("vafs_volume_used_bytes"), Some(9504 * KIB));
}

#[test]
fn a_recount_frees_the_quota_of_a_file_that_was_lost_on_every_member() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    script(
        &array,
        "v volume create a; fill 1M a/gone; fill 1M a/headless; stat -c %i a/* > $top/ids",
    );
    array.unmount();
    let damage = "set -- $(cat ids); rm disk?/.vafs/objects/0/$1 disk?/a/gone
        for disk in disk?; do dd if=/dev/zero of=$disk/.vafs/objects/0/$2 bs=4K count=1 conv=notrunc; done";
    vafs_tests::rig::sh(array.dir(), damage).ok();
    array.mount();
    script(&array, "rm a/headless");
    assert_eq!(used(&array, "/a"), MIB + BLOCK);
    script(&array, "rm a/gone; v volume set a --recount");
    array.remount();
    assert_eq!(used(&array, "/a"), BLOCK);
}

#[test]
fn a_deleted_file_that_stays_held_without_being_open_goes_on_counting() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    script(&array, "v volume create a --quota 2M; fill 1M a/file");
    let _held = rustix::fs::open(array.path("a/file"), rustix::fs::OFlags::PATH, 0.into()).unwrap();
    script(&array, "rm a/file; says quota fill 2M a/more; rm a/more");
    wait_briefly_until("df counts it", || df(&array, "a")[1] == MIB + BLOCK);
}

#[test]
fn the_bytes_of_a_refused_write_cannot_be_read_back() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    script(&array, "v volume create a --quota 1M; fill 16K a/file; truncate -s 1M a/file");
    fill_up(&array.path("a/filler"), BLOCK);
    let file = fs::File::options().read(true).write(true).open(array.path("a/file")).unwrap();
    let mut expected = fs::read(array.path("a/file")).unwrap();
    for (at, len) in [(0, 65_536), (100, 40_000), (500_000, 10)] {
        let taken =
            std::os::unix::fs::FileExt::write_at(&file, &vec![b'X'; len], at as u64).unwrap_or(0);
        assert!(taken < len);
        expected[at..at + taken].fill(b'X');
        wait_briefly_until("the cache is right", || {
            fs::read(array.path("a/file")).unwrap() == expected
        });
    }
}
