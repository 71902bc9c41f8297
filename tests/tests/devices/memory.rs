//! The daemon's memory stays within the allowance of the manual, however many devices there are.

use vafs_tests::rig::{Array, MIB, bash, can_use_loop_disks};

#[test]
fn thirty_two_devices_with_a_small_cache_stay_within_the_allowance() {
    require!(can_use_loop_disks());
    let array = Array::on_devices(&[80; 32], 2);
    array.unmount();
    array.try_mount(&["--cache", "16M"]).ok();
    let script = "head -c 50M /dev/zero > large; seq 600000 | split -a 4 -b 2000 - small; $VAFS snapshot create one --at .
        head -c 50M /dev/zero | dd of=large bs=1M conv=notrunc,fsync; rm small*
        $VAFS snapshot diff one --at . > /dev/null; $VAFS snapshot rollback one --at .; $VAFS scrub --at .";
    bash(&array.mnt(), script).ok();
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", array.pid().as_raw_nonzero())).unwrap();
    let peak_kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    let peak_bytes = peak_kib.unwrap().parse::<u64>().unwrap() << 10;
    println!("the daemon took {} MiB", peak_bytes / MIB);
    assert!(peak_bytes < (16 + 64) * MIB + 300 * 2100);
}
