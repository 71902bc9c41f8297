//! What is kept in memory about volumes and policies: each volume's account, what each object is charged, the
//! space that reservations hold, and the objects that have yet to follow their policy.
//!
//! This layer only counts. It locks no object and calls no member, and the layers above call down to it:
//!
//! - An object that grows takes from its volume's quota first, and posts what it really added when it is
//!   unlocked ([`Charges`], [`Quotas`]).
//! - `space` asks what the volumes can still claim, and keeps that much from all others ([`Reservations`]).
//! - A change of policy is noted in the [`PolicyBacklog`], which a job works off.
//!
//! The list of volumes is in `catalog`, and the owner's commands are in `fs/volume_admin.rs`.

mod charges;
mod policy_backlog;
mod quotas;
mod reservations;

pub(crate) use charges::{Charge, Charges, blocks_of_new, counted, spill_blocks};
pub(crate) use policy_backlog::PolicyBacklog;
pub(crate) use quotas::Quotas;
pub(crate) use reservations::{Reservations, data_in, with_overhead};
