//! Moves a daemon that has detached into a systemd scope of its own.
//!
//! It would otherwise be stopped with the session or the service that ran `mount`: at a logout, or
//! at the start of a shutdown, before the services that need the array.

use super::detach::is_detached;
use crate::outcome::warn;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// How long systemd waits for the scope to stop: five minutes, as the package sets for mount units.
const STOP_MICROSECONDS: &str = "300000000";

pub fn enter(at: &Path, members: &[PathBuf], is_helper: bool) {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    // The daemon's pid means something to systemd only if both are in the same pid namespace.
    let has_systemd = read("/proc/1/comm") == "systemd\n"
        && Path::new("/run/dbus/system_bus_socket").exists()
        && rustix::process::geteuid().is_root();
    if is_detached()
        && has_systemd
        && must_leave(&read("/proc/self/cgroup"), is_helper)
        && start(at, members).is_none()
    {
        warn("systemd gave the daemon no scope of its own, so it stops with whatever started it");
    }
}

/// Whether the daemon needs its own scope. The mount helper does, unless it already runs in a mount unit. `vafs mount`
/// does only in a user's session, because a service that runs it means to own the daemon.
fn must_leave(cgroups: &str, is_helper: bool) -> bool {
    let mut paths = cgroups.lines().filter_map(|line| line.splitn(3, ':').nth(2));
    match is_helper {
        true => !paths.any(|path| path.ends_with(".mount")),
        false => paths.any(|path| path.starts_with("/user.slice/")),
    }
}

/// Asks systemd to create the scope. At shutdown it stops after the array is unmounted, and before the members'
/// filesystems are.
fn start(at: &Path, members: &[PathBuf]) -> Option<()> {
    let dirs = members.iter().flat_map(|member| member.ancestors());
    let mut escape = Command::new("systemd-escape");
    let units = output(escape.args(["--path", "--suffix=mount"]).arg(at).args(dirs))?;
    let units: Vec<_> = units.split_whitespace().collect();
    let (mount, below) = units.split_first()?;
    let pid = std::process::id().to_string();
    let count = below.len().to_string();
    let after = [&["After", "as", &count], below].concat();
    let properties: [&[&str]; 7] = [
        &["Description", "s", "vafs daemon"],
        &["PIDs", "au", "1", &pid],
        &["TimeoutStopUSec", "t", STOP_MICROSECONDS],
        &["DefaultDependencies", "b", "false"],
        &["Conflicts", "as", "1", "umount.target"],
        &["Before", "as", "2", "umount.target", mount],
        &after,
    ];
    let mut call = Command::new("busctl");
    call.args(["--timeout=5", "--", "call", "org.freedesktop.systemd1"])
        .args(["/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager"])
        .args(["StartTransientUnit", "ssa(sv)a(sa(sv))", &format!("vafs-{pid}.scope"), "fail"])
        .arg(properties.len().to_string())
        .args(properties.concat())
        .arg("0");
    output(&mut call).map(drop)
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.stderr(Stdio::inherit()).output().ok()?;
    String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn daemon_leaves_a_session_but_not_the_unit_that_is_meant_for_it() {
        let verdicts = |cgroups| [true, false].map(|is_helper| must_leave(cgroups, is_helper));
        assert_eq!(verdicts("0::/user.slice/user-0.slice/session-3.scope\n"), [true, true]);
        assert_eq!(verdicts("0::/system.slice/cron.service\n"), [true, false]);
        assert_eq!(verdicts("2:cpu:/\n1:name=systemd:/system.slice/a.mount\n"), [false, false]);
    }
}
