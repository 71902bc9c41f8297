//! What the filesystem of a simulated disk refuses, however much free space it has.

use rustix::io::{Errno, Result};
use std::ffi::OsStr;

/// The limits of a simulated filesystem. The default refuses nothing that Linux allows.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// A longer name gives `ENAMETOOLONG`.
    pub name_bytes: usize,
    /// A name that is not UTF-8 gives `EILSEQ`, as on ZFS with `utf8only`.
    pub only_utf8: bool,
    /// A longer file gives `EFBIG`.
    pub file_bytes: u64,
    /// More names for one file give `EMLINK`.
    pub links: u64,
    /// More names in one directory give `ENOSPC`, as when the index of an ext4 directory is full.
    /// This spares `.vafs` and what is below it, whose directories are small.
    pub names_a_directory: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            name_bytes: 255,
            only_utf8: false,
            file_bytes: u64::MAX,
            links: u64::MAX,
            names_a_directory: usize::MAX,
        }
    }
}

impl Limits {
    pub(super) fn check_name(&self, name: &OsStr) -> Result<()> {
        if name.len() > self.name_bytes {
            Err(Errno::NAMETOOLONG)
        } else if self.only_utf8 && name.to_str().is_none() {
            Err(Errno::ILSEQ)
        } else {
            Ok(())
        }
    }

    pub(super) fn check_len(&self, len_bytes: u64) -> Result<()> {
        if len_bytes > self.file_bytes { Err(Errno::FBIG) } else { Ok(()) }
    }
}
