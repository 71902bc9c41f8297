//! The `vafs` command. Under other names, the same program acts as the helpers of `mount` and `umount`.
//! Results go to stdout and everything else to stderr.
//!
//! Each module uses only those after it in this list: `commands`, `daemon`, `client`, `server`, `view`, `args`,
//! `control`, `host`, `json_lines`, `bounded`, `outcome`.

mod args;
mod bounded;
mod client;
mod commands;
mod control;
mod daemon;
mod host;
mod json_lines;
mod outcome;
mod server;
mod view;

use clap::Parser;
use commands::helper;
use host::paths;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

fn main() -> ExitCode {
    daemon::shed_inheritance();
    survive_file_size_limit();
    let program = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let outcome = match program.file_name().and_then(|name| name.to_str()).unwrap_or_default() {
        paths::WORKER_NAME => paths::work(),
        name if name.starts_with("mount.") => helper::mount(name),
        name if name.starts_with("umount.") => helper::unmount(),
        _ => commands::run(args::Cli::parse().command),
    };
    let exit = outcome.unwrap_or_else(|failure| {
        outcome::tell(format_args!("vafs: {}", outcome::without_errnos(&failure.message)));
        failure.exit
    });
    paths::dismiss_workers();
    daemon::report_exit(exit);
    ExitCode::from(exit as u8)
}

/// Catches `SIGXFSZ`, so that a write past `RLIMIT_FSIZE` fails with `EFBIG` and does not kill the process. It uses a
/// handler and not `SIG_IGN`, because the event hook would inherit `SIG_IGN`.
fn survive_file_size_limit() {
    let unread = Arc::new(AtomicBool::new(false));
    _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, unread);
}
