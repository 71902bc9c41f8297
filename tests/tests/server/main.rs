//! vafs on a server: the package, boot, monitoring, the manual's commands and old arrays.

mod alerts;
mod bind_mounts;
mod cluster;
mod containers;
mod daemon;
mod freeze;
mod frozen;
mod hangs;
mod manual;
mod mistakes;
mod monitoring;
mod network;
mod nfs;
mod package;
mod protection;
mod remount;
mod sandbox;
mod syncfs;
mod take_over;
mod units;
