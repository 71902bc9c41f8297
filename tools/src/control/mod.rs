//! How commands reach an array: over its daemon's socket, or by opening it in this process.

pub mod client;
pub mod connection;
pub mod protocol;
pub mod remount;
pub mod reopen;
pub mod runtime_dir;
pub mod server;
mod snapshots;
pub mod socket;
pub mod unmount;
mod volumes;
