//! Every structure on a member, as bytes. No I/O; docs/design/format.md describes each of them.
//!
//! A parser takes any bytes and returns `None` for those that are not its structure. It allocates
//! in proportion to the bytes that it is given, never to a length that they claim.

pub(crate) mod annex;
pub(crate) mod catalog;
pub(crate) mod change;
pub(crate) mod entry;
pub(crate) mod header;
pub(crate) mod lease;
pub(crate) mod listing_page;
pub(crate) mod log_place;
pub(crate) mod node;
pub(crate) mod record;
pub(crate) mod send_stream;
pub(crate) mod storage_class;
pub(crate) mod superblock;
pub(crate) mod usage;
pub(crate) mod volume_entry;
pub(crate) mod wire;

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
