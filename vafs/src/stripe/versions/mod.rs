//! The earlier versions of an object's contents, which snapshots show.
//!
//! The present contents stay where they are. Before a block is replaced, it is kept in a *version layer*: a further
//! checksum tree in the object's own subfiles. A version reads each block from the first layer that has it, going
//! towards the present.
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
