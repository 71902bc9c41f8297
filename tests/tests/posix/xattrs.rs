//! Extended attributes.

use crate::grounds::{everywhere, on_arrays, prints_as_on_ext4};
use rustix::fs::{XattrFlags, getxattr, getxattr_query, removexattr, setxattr};
use rustix::io::Errno;
use std::path::Path;
use vafs_tests::rig::{KIB, noise, sh};

fn value(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; getxattr_query(path, name)?];
    getxattr(path, name, &mut value[..]).map(|_| value)
}

#[test]
fn xattrs_of_64_kib_are_kept_on_files_and_directories() {
    on_arrays(|dir| {
        sh(dir, "touch file; mkdir dir").ok();
        for path in ["file", "dir"].map(|name| dir.join(name)) {
            let sets = [("user.a", 64 * KIB), ("user.b", 64 * KIB), ("user.a", 1), ("user.c", 0)];
            for (name, len) in sets {
                setxattr(&path, name, &noise(len, len), XattrFlags::empty()).unwrap();
            }
            for &(name, len) in &sets[1..] {
                assert!(value(&path, name).unwrap() == noise(len, len), "{name} of {path:?}");
            }
        }
    });
}

#[test]
fn xattr_calls_refuse_what_ext4_refuses() {
    everywhere(|dir| {
        let set = |name, flags| setxattr(dir, name, b"value", flags);
        assert_eq!(set("user.a", XattrFlags::REPLACE), Err(Errno::NODATA));
        assert_eq!(set("user.a", XattrFlags::CREATE), Ok(()));
        assert_eq!(set("user.a", XattrFlags::CREATE), Err(Errno::EXIST));
        assert_eq!(set("user.", XattrFlags::empty()), Err(Errno::INVAL));
        assert_eq!(set("unknown.a", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
        assert_eq!(getxattr(dir, "user.a", &mut [0u8; 2][..]), Err(Errno::RANGE));
        assert_eq!(removexattr(dir, "user.a"), Ok(()));
        assert_eq!(removexattr(dir, "user.a"), Err(Errno::NODATA));
        assert_eq!(value(dir, "user.a"), Err(Errno::NODATA));
    });
}

#[test]
fn only_root_sees_trusted_xattrs() {
    let script = "touch file
        setfattr -n trusted.secret -v 1 file
        setfattr -n user.open -v 2 file
        getfattr -d -m - file
        $alice getfattr -d -m - file 2>&1
        $alice setfattr -n user.open -v 3 file 2>&1 || true";
    prints_as_on_ext4(&["setfattr", "getfattr"], script);
}
