//! What the commands and the daemon ask of the host: its mounts, devices and users.
//!
//! A filesystem on a dying disk may hang, so every call on a path goes through `paths`, which has time limits.

pub mod devices;
pub mod disks;
pub mod mount_info;
pub mod mount_table;
pub mod paths;
pub mod users;
