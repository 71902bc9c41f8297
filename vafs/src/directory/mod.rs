//! The contents of a directory: its listing, page by page, and an index of its names in memory.
//!
//! This module works on one directory at a time, which the caller must have locked.

mod listing;
mod name_index;

pub(crate) use listing::{Child, Directory, Listing, ListingPages};
