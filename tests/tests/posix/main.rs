//! Programs must not be able to tell vafs from ext4, healthy or degraded.
//!
//! The suite needs root, FUSE and loop devices. `VAFS_FULL=1` selects the long runs.

mod applications;
mod contents;
mod directories;
mod files;
mod fsx;
mod grounds;
mod inode_flags;
mod limits;
mod mappings;
mod names;
mod open_files;
mod permissions;
mod pjdfstest;
mod space;
mod stress;
mod times;
mod users;
mod xattrs;
