//! Finds and erases other programs' signatures on a device, using `blkid` and `wipefs` from util-linux. Also makes
//! vafs's own signature, which shows other programs that the device is in use.

use std::io::{Error, ErrorKind, Result};
use std::path::Path;
use std::process::{Command, Output, Stdio};

const OWN_TYPE: &str = "jbd";
const OWN_LABEL: &str = "vafs";

/// Writes vafs's signature into the first block of a member: the superblock of an external ext4 journal, with the label
/// `vafs` and the array's id. Every `blkid` recognizes that type, and nothing mounts or assembles it automatically. A
/// feature bit that ext4 does not know keeps the kernel and `e2fsck` from using it.
pub fn put_own(array: u128, first_block: &mut [u8]) {
    const JOURNAL_DEVICE: u32 = 8;
    const UNKNOWN_FEATURE: u32 = 1 << 31;
    let mut put =
        |at: usize, bytes: &[u8]| first_block[1024 + at..][..bytes.len()].copy_from_slice(bytes);
    // Blocks of 4 KiB, the magic, a clean state, and the revision that has features.
    put(0x18, &[2]);
    put(0x38, &[0x53, 0xef, 1]);
    put(0x4c, &[1]);
    put(0x60, &(JOURNAL_DEVICE | UNKNOWN_FEATURE).to_le_bytes());
    put(0x68, &array.to_be_bytes());
    put(0x78, OWN_LABEL.as_bytes());
}

/// Runs `program` on `device`. Also looks in `/usr/sbin` and `/sbin`, which an ordinary user's `PATH` may lack.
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

/// Describes what `blkid` finds on a device, such as `ext4` or `a gpt partition table`. Ignores vafs's own signature.
pub fn find(device: &Path) -> Result<Option<String>> {
    interpret(&run("blkid", &["--probe", "--no-part-details", "--output", "export"], device)?)
}

/// Interprets the output of `blkid`. A device counts as blank only on the exact answer that util-linux gives for a
/// blank device. Unknown output is an error.
fn interpret(output: &Output) -> Result<Option<String>> {
    let text = String::from_utf8_lossy(&output.stdout);
    let value = |key: &str| text.lines().find_map(|line| line.strip_prefix(key));
    let is_own = (value("TYPE="), value("LABEL=")) == (Some(OWN_TYPE), Some(OWN_LABEL));
    let table = value("PTTYPE=").map(|it| format!("a {it} partition table"));
    let found = value("TYPE=").filter(|_| !is_own).map(str::to_owned).or(table);
    match output.status.code() {
        Some(8) => Ok(Some("more than one filesystem".into())),
        _ if !output.stderr.is_empty() => Err(failure("blkid", output)),
        Some(2) if text.is_empty() => Ok(None),
        Some(0) if found.is_some() || is_own => Ok(found),
        _ => Err(Error::other(
            "the answer of `blkid` is not understood, so the device may hold anything; install util-linux, since the `blkid` of BusyBox will not do",
        )),
    }
}

pub fn erase(device: &Path) -> Result<()> {
    // The caller has the device open exclusively, so `wipefs` needs `--force` to open it.
    let output = run("wipefs", &["--all", "--force"], device)?;
    if output.status.success() { Ok(()) } else { Err(failure("wipefs", &output)) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::process::ExitStatusExt;

    fn answer(code: i32, stdout: &str, stderr: &str) -> Option<Option<String>> {
        let status = std::process::ExitStatus::from_raw(code << 8);
        interpret(&Output { status, stdout: stdout.into(), stderr: stderr.into() }).ok()
    }

    #[test]
    fn only_what_util_linux_says_of_a_blank_device_means_blank() {
        assert_eq!(answer(2, "", ""), Some(None));
        assert_eq!(answer(0, "DEVNAME=/dev/a\nLABEL=vafs\nTYPE=jbd\n", ""), Some(None));
        assert_eq!(answer(0, "DEVNAME=/dev/a\nTYPE=jbd\n", ""), Some(Some("jbd".into())));
        assert_eq!(answer(0, "/dev/a: UUID=\"1\" TYPE=\"ext4\"\n", ""), None);
        assert_eq!(answer(0, "", ""), None);
        assert_eq!(answer(2, "", "blkid: error: /dev/a: Input/output error"), None);
        assert_eq!(answer(1, "", ""), None);
    }
}
