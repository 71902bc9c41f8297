//! vafs on a server: the package, boot, monitoring, the manual's commands and old arrays.

mod daemon;
mod freeze;
mod frozen;
mod manual;
mod mistakes;
mod monitoring;
mod network;
mod package;
mod sandbox;
