//! Looking after an open array: members that come and go, and the jobs that walk all objects.
//!
//! Rebuild, scrub, restripe and alignment are one walk with different visits. It runs under live traffic in
//! small steps that are each safe to repeat, and its place is saved with a checkpoint.
//!
//! It adds no methods to lower types. It changes objects in a `Transaction` as `fs` does, and the
//! superblock through `CommitLock`. It guarantees that a member counts as up to date, or is let go,
//! only once a checkpoint has made the work durable.

mod apply_policy;
mod jobs;
mod membership;
mod rejoin;
mod repair;
mod replace;
mod reshape;
mod restripe;
mod salvage;
mod store_audits;
mod task;
mod throttle;
mod walk;

pub(crate) use apply_policy::{hand_down_policy, mark_policy_pending};
pub(crate) use jobs::{Jobs, JobsHeld};
pub(crate) use membership::Membership;
pub(crate) use salvage::open_remains;
pub use salvage::salvage;
