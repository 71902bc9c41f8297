//! Short ways to make, map and check a file.

use memmap2::MmapMut;
use std::fs::File;
use std::path::Path;

/// Makes a file with these contents, and opens it for reading and writing.
pub fn file_with(path: impl AsRef<Path>, contents: &[u8]) -> File {
    std::fs::write(&path, contents).unwrap();
    File::options().read(true).write(true).open(path).unwrap()
}

/// Like `assert_eq!` on the file's contents, without printing megabytes.
#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    let found = std::fs::read(path).unwrap();
    assert_eq!(found.len(), expected.len());
    assert!(found == expected, "at {:?}", found.iter().zip(expected).position(|(a, b)| a != b));
}

#[track_caller]
pub fn errno<T: std::fmt::Debug>(result: std::io::Result<T>) -> rustix::io::Errno {
    rustix::io::Errno::from_io_error(&result.unwrap_err()).unwrap()
}

/// Gives a file this length, and maps all of it.
#[expect(unsafe_code)]
pub fn map(file: &File, len_bytes: u64) -> MmapMut {
    file.set_len(len_bytes).unwrap();
    // SAFETY: the file is the test's own, which neither shortens it nor writes to it while it
    // holds a reference into the mapping.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}
