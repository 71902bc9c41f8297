//! The contents of a directory: its listing, page by page, and an index of its names in memory.
//!
//! It works on the contents of one directory, which the caller has locked.

mod listing;
mod name_index;

pub(crate) use listing::{Child, Directory, Listing, ListingPages};
