//! What a member's page cache holds is not proof of what its disk holds.

use crate::common::{cached_bytes, events, write_durably};
use crate::members::{column, mount_without, overwrite};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use vafs_tests::require;
use vafs_tests::rig::{Array, Format, KIB, LoopDisk, can_use_loop_disks, has_tools, noise, sh};

/// Has the device fail all I/O from this byte on. 0 lifts the limit.
#[expect(unsafe_code)]
fn shorten(disk: &LoopDisk, size_bytes: u64) {
    const LOOP_SET_STATUS64: libc::Ioctl = 0x4C04;
    const LOOP_GET_STATUS64: libc::Ioctl = 0x4C05;
    const SIZE_LIMIT: usize = 4;
    let device = File::open(format!("/dev/{}", disk.device_name())).unwrap();
    let control = |request, info: &mut [u64; 29]| {
        // SAFETY: both requests take a `loop_info64`, which has the 232 bytes of `info`.
        let result = unsafe { libc::ioctl(device.as_raw_fd(), request, info.as_mut_ptr()) };
        assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    };
    let mut info = [0; 29];
    control(LOOP_GET_STATUS64, &mut info);
    info[SIZE_LIMIT] = size_bytes;
    control(LOOP_SET_STATUS64, &mut info);
}

#[test]
fn a_member_whose_write_back_failed_has_all_on_its_disk_once_the_array_is_healthy() {
    require!(can_use_loop_disks());
    // On this disk, ext4's journal and tables end before here, so that only data is refused.
    const PAST_THE_JOURNAL: u64 = 37_500 * 4 * KIB;
    let array = Array::on_disks(&[(Format::Ext4, 300); 3], 1);
    let contents = |number| noise(number, if number % 10 == 0 { 70_000 } else { 20_000 });
    let path = |number: u64| array.path(number.to_string());
    shorten(array.disk(3), PAST_THE_JOURNAL);
    (0..300).for_each(|number| fs::write(path(number), contents(number)).unwrap());
    array.vafs(&["sync"]).ok();
    assert!(!events(&array, "failure").is_empty(), "no write was refused");
    shorten(array.disk(3), 0);
    array.wait_until_healthy();

    array.unmount();
    array.disk(3).reboot();
    for absent in [1, 2] {
        mount_without(&array, &[absent], &["-o", "ro"]).ok();
        let is_lost = |&number: &u64| fs::read(path(number)).ok() != Some(contents(number));
        assert_eq!((0..300).filter(is_lost).count(), 0, "files lost without member {absent}");
        array.unmount();
    }
}

/// Where on its device a byte of a member's file lies.
fn device_offset(disk: &LoopDisk, name: &str, offset_bytes: u64) -> u64 {
    let extents = sh(disk.path(), &format!("xfs_io -r -c fiemap {name}")).ok().stdout;
    let found = extents.lines().skip(1).filter(|line| !line.contains("hole")).find_map(|line| {
        let words = line.split(|it: char| !it.is_ascii_digit());
        let sectors: Vec<u64> = words.flat_map(str::parse).collect();
        let [_, first, last, physical, _] = sectors[..] else { panic!("{extents}") };
        let within = (first..=last).contains(&(offset_bytes / 512));
        within.then(|| physical * 512 + offset_bytes - first * 512)
    });
    found.expect("an extent")
}

#[test]
fn scrub_repairs_rot_on_the_disk_under_a_cached_subfile() {
    require!(can_use_loop_disks() && has_tools(&["fincore"]));
    let array = Array::on_disks(&[(Format::Ext4, 64), (Format::Xfs, 300)], 1);
    let mut missed = Vec::new();
    // Within the header's first block, within a longer header, and striped.
    for (member, size_bytes) in [1, 2].map(|it| [(it, 900), (it, 20_000), (it, 50_000)]).concat() {
        let (disk, name) = (array.disk(member), format!("{member}-{size_bytes}"));
        let contents = noise(size_bytes + member as u64, size_bytes);
        write_durably(array.path(&name), &contents);
        array.remount();

        let (subfile, sample) = (disk.path().join(&name), &contents[contents.len() - 40..][..8]);
        let place = || {
            let at = fs::read(&subfile).unwrap().windows(8).position(|it| it == sample);
            device_offset(disk, &name, at.expect("a copy on this member") as u64)
        };
        let errors = || column(&array, "checksum_errors")[member - 1].as_u64().unwrap();
        let errors_before = errors();
        overwrite(disk.image(), place(), b"rot, rot");
        assert!(cached_bytes(&subfile) >= size_bytes);

        array.vafs(&["scrub"]).ok();
        array.vafs(&["sync"]).ok();
        let mut on_disk = [0; 8];
        File::open(disk.image()).unwrap().read_exact_at(&mut on_disk, place()).unwrap();
        if on_disk != sample || errors() == errors_before {
            missed.push(name);
        }
    }
    assert!(missed.is_empty(), "rot is not both counted and repaired in {missed:?}");
}
