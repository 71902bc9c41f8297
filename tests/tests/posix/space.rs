//! What programs notice of space and of failed writes, on small disks of their own.

use crate::files::{assert_holds, errno, file_with, map};
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use vafs_tests::rig::{self, Array, Format, MIB, noise, wait_until};

/// Runs a check on a healthy 2+1 array, and on one without member 1.
fn on_small_disks(check: impl Fn(&Array)) {
    if rig::can_use_loop_disks() {
        for failed in [&[][..], &[1]] {
            println!("with members {failed:?} failed");
            let array = Array::on_disks(&[(Format::Ext4, 128); 3], 1);
            array.degrade(failed);
            check(&array);
        }
    }
}

fn free_bytes(array: &Array) -> u64 {
    array.vafs(&["sync"]).ok();
    statvfs(array.mnt()).map(|it| it.f_bavail * it.f_frsize).unwrap()
}

fn fill(array: &Array) {
    let mut filler = File::create(array.path("filler")).unwrap();
    for piece in [noise(0, MIB), noise(0, 4096)] {
        let refused = std::iter::repeat_with(|| filler.write_all(&piece)).find(Result::is_err);
        assert_eq!(errno(refused.unwrap()), Errno::NOSPC);
    }
}

#[test]
fn unlinked_file_is_usable_and_its_space_returns_at_close_or_after_a_crash() {
    on_small_disks(|array| {
        let (at_first, contents) = (free_bytes(array), noise(1, 20 * MIB));
        for crashes in [false, true] {
            let file = file_with(array.path("file"), &contents[..MIB as usize]);
            fs::remove_file(array.path("file")).unwrap();
            file.write_all_at(&contents[MIB as usize..], MIB).unwrap();
            assert!(free_bytes(array) < at_first - 19 * MIB);
            assert_eq!(file.metadata().unwrap().nlink(), 0);
            assert_holds(
                format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file)),
                &contents,
            );
            if crashes {
                array.kill();
            }
            drop(file);
            if crashes {
                array.mount();
            }
            wait_until("the space is back", || free_bytes(array) > at_first - MIB);
        }
    });
}

#[test]
fn reservation_holds_when_the_array_is_full() {
    on_small_disks(|array| {
        let (path, contents) = (array.path("reserved"), noise(2, 20 * MIB));
        fallocate(file_with(&path, b""), FallocateFlags::empty(), 0, 20 * MIB).unwrap();
        array.remount();
        fill(array);
        let file = File::options().write(true).open(&path).unwrap();
        assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 60 * MIB), Err(Errno::NOSPC));
        file.write_all_at(&contents, 0).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        array.remount();
        assert_holds(path, &contents);
    });
}

#[test]
fn mapped_write_that_finds_no_room_fails_the_next_fsync() {
    on_small_disks(|array| {
        let file = file_with(array.path("sparse"), b"");
        let mut mapping = map(&file, 30 * MIB);
        fill(array);
        mapping.fill(1);
        assert_eq!(errno(file.sync_all()), Errno::NOSPC);
    });
}

#[test]
fn accepted_write_that_cannot_be_committed_fails_the_next_fsync() {
    vafs_tests::only_on_directories!();
    on_small_disks(|array| {
        let file = file_with(array.path("file"), &noise(3, MIB));
        file.sync_all().unwrap();
        // Frozen, the disks cannot take the write before they die.
        [2, 3].into_iter().for_each(|number| array.disk(number).freeze());
        file.write_all_at(b"delayed", 5000).unwrap();
        [2, 3].into_iter().for_each(|number| array.disk(number).cut_power());
        [2, 3].into_iter().for_each(|number| array.disk(number).thaw());
        assert_eq!(errno(file.sync_all()), Errno::IO);
    });
}
