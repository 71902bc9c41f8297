//! What the two ends of a control socket share: its messages, and where it lies.

pub mod protocol;
pub mod runtime_dir;
pub mod socket;
