//! The earlier versions of an object's contents, which snapshots show.
//!
//! The present contents stay where they are. Before a block is replaced, it is copied to a *version layer*: another
//! checksum tree in the object's own subfiles. A version reads each block from the first layer that holds it, searching
//! from its own layers through the later versions to the present contents.
//!
//! A rollback can move a kept segment back into the present contents. The version that owned the segment then gets a
//! *skip*: a note to pass over the later versions for that segment. The skip leads to a *join*, a version that no
//! snapshot shows and that keeps whatever changes after the rollback.
//!
//! | file | job |
//! | --- | --- |
//! | `history` | stores the table of versions |
//! | `keep`, `layers` | keep what a change is about to replace |
//! | `past`, `lineage`, `provenance` | read a version |
//! | `prune`, `succession`, `worth` | drop the versions that no snapshot shows, and say what that frees |
//! | `homecoming`, `bring_back` | make a version the present one again, for a rollback |

mod bring_back;
mod history;
mod homecoming;
mod keep;
mod layers;
mod lineage;
mod past;
mod provenance;
mod prune;
mod succession;
mod worth;

pub(crate) use history::ObjectHistory;
pub(crate) use past::PRESENT;
pub(crate) use prune::Tidying;
