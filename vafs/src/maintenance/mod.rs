//! Looking after an open array: members that come and go, and the jobs that walk all objects.
//!
//! Rebuild, scrub and restripe are one walk with different visits. It runs under live traffic in
//! small steps that are each safe to repeat, and its place is saved with a checkpoint.

mod jobs;
mod membership;
mod paths;
mod rejoin;
mod repair;
mod reshape;
mod restripe;
mod salvage;
mod task;
mod walk;

pub(crate) use jobs::Jobs;
pub use salvage::salvage;
