//! The in-memory accounting for volumes and policies: each volume's usage, what each object is charged, the space that
//! is reserved, and whether any object's policy is pending.
//!
//! This layer only counts. It locks no object and does no I/O on members. The layers above call it:
//!
//! - An object that is about to grow first takes blocks from its volume's quota. When it is unlocked, it reports what
//!   it really added ([`Charges`], [`Quotas`]).
//! - `space` asks how much of each volume's reservation is unused, and keeps other volumes from using that much space
//!   ([`Reservations`]).
//! - A change of policy is noted in the [`PolicyBacklog`], and a job then applies it.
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
