//! Maintenance of an open array: members that come and go, and the jobs that walk over all objects.
//!
//! Rebuild, scrub, restripe and the policy job share one walk (`walk.rs`), and differ in what they do when they *visit*
//! an object. The walk runs while programs use the array, in small steps that are each safe to repeat. Its position is
//! saved with a checkpoint, so that a job resumes after a crash.
//!
//! This layer adds no methods to the types of lower layers. It changes objects in a `Transaction` as `fs` does, and the
//! superblock through `CommitLock`. It guarantees that a member counts as up to date, or is removed, only after a
//! checkpoint has made the job's work durable.

mod apply_policy;
mod compact;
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
