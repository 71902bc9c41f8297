//! The `vafs` command, which is also `mount.vafs` and `umount.fuse.vafs`.
//!
//! Results go to stdout and everything else to stderr.

mod args;
mod commands;
mod control;
mod daemon;
mod demo;
mod helper;
mod jobs;
mod manual;
mod mount_options;
mod mount_table;
mod outcome;
mod target;
mod typed;
mod upkeep;
mod view;

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    let program = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let outcome = match program.file_name().and_then(|name| name.to_str()).unwrap_or_default() {
        name if name.starts_with("mount.") => helper::mount(),
        name if name.starts_with("umount.") => helper::unmount(),
        _ => commands::run(args::Cli::parse().command),
    };
    let exit = outcome.unwrap_or_else(|failure| {
        outcome::tell(format_args!("vafs: {}", outcome::without_errnos(&failure.message)));
        failure.exit
    });
    ExitCode::from(exit as u8)
}
