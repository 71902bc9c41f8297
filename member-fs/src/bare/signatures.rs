//! Asks util-linux what other programs have put on a device, and has it erase that.

use std::io::{Error, ErrorKind, Result};
use std::path::Path;
use std::process::{Command, Output, Stdio};

/// An ordinary user's `PATH` may lack these programs.
fn run(program: &str, args: &[&str], device: &Path) -> Result<Output> {
    for dir in ["", "/usr/sbin", "/sbin"] {
        match Command::new(Path::new(dir).join(program))
            .args(args)
            .arg(device)
            .stdin(Stdio::null())
            .output()
        {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            output => return output,
        }
    }
    Err(Error::other(format!(
        "`{program}` is needed to tell what a device holds; install util-linux"
    )))
}

fn failure(program: &str, output: &Output) -> Error {
    Error::other(format!(
        "`{program}` has failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    ))
}

/// Such as `ext4` or `gpt partition table`.
pub fn find(device: &Path) -> Result<Option<String>> {
    let output = run("blkid", &["--probe", "--no-part-details", "--output", "export"], device)?;
    let text = String::from_utf8_lossy(&output.stdout);
    let value = |key: &str| text.lines().find_map(|line| line.strip_prefix(key));
    match output.status.code() {
        Some(0 | 2) if output.stderr.is_empty() => Ok(value("TYPE=")
            .map(str::to_owned)
            .or_else(|| value("PTTYPE=").map(|it| format!("a {it} partition table")))),
        Some(8) => Ok(Some("more than one filesystem".into())),
        _ => Err(failure("blkid", &output)),
    }
}

pub fn erase(device: &Path) -> Result<()> {
    // The caller holds the device, which `--force` lets it open all the same.
    let output = run("wipefs", &["--all", "--force"], device)?;
    if output.status.success() { Ok(()) } else { Err(failure("wipefs", &output)) }
}
