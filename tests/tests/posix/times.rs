//! Time stamps: their precision, and when they move.

use crate::grounds::{assert_is_stored, everywhere, in_both_states, prints_as_on_ext4};
use rustix::fs::OFlags;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use vafs_tests::rig::sh;

#[test]
fn times_keep_nanoseconds_before_1970_and_after_2038() {
    in_both_states(|array| {
        let times = "-1.250000000 0.000000001 4102444800.999999999";
        sh(&array.mnt(), &format!("for time in {times}; do touch -d @$time ./$time; done")).ok();
        array.remount();
        let stat = format!("for time in {times}; do stat -c '%.9X %.9Y' ./$time; done");
        let expected: String = times.split(' ').map(|time| format!("{time} {time}\n")).collect();
        assert_eq!(sh(&array.mnt(), &stat).ok().stdout, expected);
        assert_is_stored(array);
    });
}

#[test]
fn each_change_moves_the_times_that_it_moves_on_ext4() {
    let script = "for change in 'echo >> f' 'truncate -s 1 f' 'fallocate -l 9999 f' 'chmod 600 f' \
            'fallocate -p -l 2 f' 'chown 1 f' 'ln f g' 'mv f g; mv g f' 'setfattr -n user.a f' \
            'cat f > /dev/null' 'sync f'; do
        rm -f f g; echo data > f; touch -d @1000 f .
        before=$(stat -c %z f); sleep 0.02
        eval \"$change\"
        [ \"$(stat -c %z f)\" = \"$before\" ] && ctime=kept || ctime=moved
        echo \"$change: ctime $ctime, mtime moved:\" $(find . f -maxdepth 0 -newermt @1000)
    done";
    prints_as_on_ext4(&["setfattr"], script);
}

#[test]
fn access_time_follows_relatime() {
    everywhere(|dir| {
        let atime_after_read = |flags: OFlags| {
            sh(dir, "dd status=none if=file iflag=nocache count=0").ok();
            let mut options = File::options();
            let file = options.read(true).custom_flags(flags.bits() as i32).open(dir.join("file"));
            file.unwrap().read_exact(&mut [0]).unwrap();
            dir.join("file").metadata().map(|it| (it.atime(), it.atime_nsec())).unwrap()
        };
        sh(dir, "echo data > file; touch -a -d @1000 file; sync file; sleep 0.02").ok();
        assert_eq!(atime_after_read(OFlags::NOATIME), (1000, 0));
        let first = atime_after_read(OFlags::empty());
        assert!(first.0 >= dir.join("file").metadata().unwrap().mtime());
        sh(dir, "sleep 0.02").ok();
        assert_eq!(atime_after_read(OFlags::empty()), first);
    });
}

#[test]
fn noatime_mount_leaves_access_times_alone() {
    in_both_states(|array| {
        sh(&array.mnt(), "echo data > file; touch -a -d @1000 file").ok();
        array.unmount();
        array.try_mount(&["-o", "noatime"]).ok();
        assert_eq!(sh(&array.mnt(), "cat file; stat -c %X file").ok().stdout, "data\n1000\n");
    });
}
