//! What snapshots take on the members, and what a full array can still do.

use crate::life::Life;
use rustix::fs::{XattrFlags, setxattr};
use std::fs::File;
use std::os::unix::fs::FileExt;
use vafs_tests::rig::{Array, Format, KIB, MIB, bash, can_mount, can_use_loop_disks, noise, sized};

fn used_bytes(array: &Array) -> u64 {
    array.vafs(&["sync"]).ok();
    let said = bash(array.dir(), "du -cB1 disk*/.vafs/objects | tail -1 | cut -f1").ok().stdout;
    said.trim().parse().unwrap()
}

fn take(array: &Array, name: &str) {
    array.vafs(&["snapshot", "create", name]).ok();
}

#[test]
fn only_what_is_overwritten_is_copied() {
    only_on_directories!();
    require!(can_mount());
    let (array, size_mib) = (Array::mounted(4, 2), sized(128, 1024));
    let fill = |name: &str| {
        bash(&array.mnt(), &format!("head -c {size_mib}M /dev/zero | tr '\\0' x > {name}")).ok()
    };
    fill("file");
    let whole = used_bytes(&array);
    take(&array, "one");
    assert!(used_bytes(&array) - whole < MIB);

    let (file, mut rng) = (
        File::options().write(true).open(array.path("file")).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    for number in 0..1000 {
        file.write_all_at(&noise(number, 4 * KIB), rng.u64(..size_mib * 256) * 4 * KIB).unwrap();
    }
    drop(file);
    let kept = used_bytes(&array) - whole;
    println!("1,000 overwrites in {size_mib} MiB keep {} KiB", kept / KIB);
    assert!(kept < 50 * MIB);

    for (number, loss) in [": > file", "touch new; mv new file", "rm file"].into_iter().enumerate()
    {
        take(&array, &number.to_string());
        array.vafs(&["sync"]).ok();
        let written = array.total("written_bytes");
        bash(&array.mnt(), loss).ok();
        array.vafs(&["sync"]).ok();
        let written = array.total("written_bytes") - written;
        println!("`{loss}` writes {} KiB", written / KIB);
        assert!(written < MIB, "`{loss}` wrote {written} bytes");
        fill("file");
    }
    bash(&array.mnt(), "cmp file .snapshots/one/file && cmp file .snapshots/2/file").ok();
}

#[test]
fn a_restripe_multiplies_nothing_and_deleting_all_snapshots_gives_everything_back() {
    only_on_directories!();
    require!(can_mount());
    let mut life = Life::on(Array::mounted(2, 1), 4);
    let before = used_bytes(&life.array);
    let spare = life.array.new_directory();
    life.array.vafs(&["add", &spare]).ok();
    assert!(used_bytes(&life.array) < before);
    life.array.vafs(&["remove", "4"]).ok();
    for name in ["2", "0", "3", "1"] {
        life.delete(name);
        life.assert_intact();
    }
    let plain = Life::on(Array::mounted(2, 1), 0);
    (1..=4).for_each(|round| crate::life::change(&plain.array.mnt(), round));
    let [used, least] = [&life, &plain].map(|it| used_bytes(&it.array));
    println!("{} KiB are used, and {} without snapshots", used / KIB, least / KIB);
    assert!(used < least + least / 100, "{used} bytes for {least}");
}

#[test]
fn a_full_array_deletes_files_and_snapshots_and_says_why_no_room_came_back() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 100); 3], 1);
    let script = "mkdir tree; (cd tree; seq 400 | xargs touch); head -c 40M /dev/urandom | tee ../old > edited";
    bash(&array.mnt(), script).ok();
    take(&array, "old");
    bash(
        &array.mnt(),
        "dd if=/dev/zero of=edited bs=1M count=40 conv=notrunc; ! cat /dev/zero > filler",
    )
    .ok();
    take(&array, "full");
    bash(&array.mnt(), "dd if=/dev/urandom of=filler bs=1M count=20 conv=notrunc")
        .exits(1)
        .says("No space");
    array.vafs(&["status"]).ok().says("Next: the array is full; delete snapshots and files");
    bash(&array.mnt(), "rm -r tree filler; head -c 20M /dev/zero > more").exits(1).says("No space");
    array.vafs(&["status"]).ok().says("gives no room back while snapshots hold them");
    array.vafs(&["snapshot", "delete", "full"]).ok();
    array.vafs(&["snapshot", "rollback", "old"]).ok();
    bash(&array.mnt(), "cmp edited ../old; ls tree/400").ok();
    array.assert_clean();
}

#[test]
fn a_rollback_that_is_only_just_accepted_fits() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 150); 3], 1);
    let label = |seed: u64| {
        for number in 0..400_u64 {
            let path = array.path(number.to_string());
            File::create(&path).unwrap();
            setxattr(&path, "user.a", &noise(seed + number, 60_000), XattrFlags::empty()).unwrap();
        }
    };
    label(0);
    take(&array, "old");
    label(1000);
    let script = r#"! cat /dev/zero > filler
        until said=$($VAFS snapshot rollback old --at . 2>&1); do
            [[ $said = *"nothing was changed" ]] || { echo "$said"; exit 1; }
            truncate -s -1M filler
        done; [ ! -e filler ]"#;
    bash(&array.mnt(), script).ok();
}
