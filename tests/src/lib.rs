//! What the suites share.
pub mod rig;
pub mod sim;
