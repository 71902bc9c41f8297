//! Writes and checks one long file, and judges sizes against what `df` says.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use vafs_tests::rig::{MIB, noise};

/// What `df` shows as available.
pub fn free_bytes(path: impl AsRef<Path>) -> u64 {
    let space = rustix::fs::statvfs(path.as_ref()).unwrap();
    space.f_bavail * space.f_frsize
}

/// Streams until `limit_bytes` or `ENOSPC`, and returns how much was fsynced.
pub fn stream(path: &Path, limit_bytes: u64) -> u64 {
    let (mut file, mut count) = (File::create(path).unwrap(), 0);
    while (count + 1) * MIB <= limit_bytes {
        // Near the end each piece is synced, so that the count says what was accepted.
        let result = file.write_all(&noise(count, MIB)).and_then(|()| {
            let is_due = count % 16 == 0 || free_bytes(path) < 64 * MIB;
            if is_due { file.sync_all() } else { Ok(()) }
        });
        match result {
            Ok(()) => count += 1,
            Err(error) if error.kind() == ErrorKind::StorageFull => return count * MIB,
            Err(error) => panic!("after {count} MiB: {error}"),
        }
    }
    file.sync_all().unwrap();
    count * MIB
}

#[track_caller]
pub fn assert_streamed(path: &Path, size_bytes: u64) {
    let (mut file, mut piece) = (File::open(path).unwrap(), vec![0; MIB as usize]);
    for count in 0..size_bytes / MIB {
        file.read_exact(&mut piece).unwrap();
        assert!(piece == noise(count, MIB), "MiB {count} is wrong");
    }
}

#[track_caller]
pub fn assert_within_five_percent(what: &str, found: u64, expected: u64) {
    println!("{what}: {} MiB against {} MiB", found / MIB, expected / MIB);
    assert!(found.abs_diff(expected) * 20 <= expected, "{what}: {found} against {expected}");
}
