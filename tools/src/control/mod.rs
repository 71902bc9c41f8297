//! What the client and the daemon both know about the control socket: its messages and its location.

pub mod protocol;
pub mod runtime_dir;
pub mod socket;
