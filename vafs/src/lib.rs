//! The vafs library.
