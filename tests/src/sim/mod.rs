//! The library on simulated disks, checked against a filesystem in memory.
//!
//! A [`Trial`] makes each call on both and compares. A [`Story`] draws the calls, and the mishaps
//! between them, from a seed.

mod array;
mod bad_sectors;
mod cramped;
mod data;
mod film;
mod history;
mod mishaps;
mod model;
mod objections;
mod on_disk;
mod op;
mod picture;
mod program;
mod questions;
mod seeds;
mod story;
mod trial;
mod volume_acts;
mod volume_model;
mod whole;
mod workload;

pub use array::{Array, Members, subfile};
pub use bad_sectors::Chore;
pub use data::{BLOCK_BYTES, noise};
pub use film::Film;
pub use model::Model;
pub use op::{Noise, Op, while_cancelling, write_all};
pub use picture::{picture, picture_in, picture_of};
pub use program::Program;
pub use seeds::{for_each_seed, for_seeds, trace};
pub use story::{Act, Story};
pub use trial::{Step, Stopped, Trial};
pub use whole::{assert_whole, choices};
pub use workload::weighted;
