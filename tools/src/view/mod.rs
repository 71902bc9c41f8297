//! Formats the array's status and replies as text, for people and for monitoring. Its only I/O is to the terminal.

mod inspect;
mod next_step;
mod prometheus;
mod snapshots;
mod status;
mod volumes;
mod watch;

pub use inspect::{device_map, inspection};
pub use prometheus::prometheus;
pub use snapshots::{difference, snapshots, versions};
pub use status::{event, status};
pub use volumes::{limits, redundancy, volumes};
pub use watch::watch;

use std::path::Path;
use vafs::{State, Status};

/// Escapes the control characters in a name from a disk or a user, so that printing it cannot control the terminal.
pub fn text(name: &str) -> String {
    let spell = |c: char| {
        if matches!(c, '"' | '\'' | '\\') { c.to_string() } else { c.escape_debug().to_string() }
    };
    name.chars().map(spell).collect()
}

pub fn path(path: &Path) -> String {
    text(&path.to_string_lossy())
}

/// Lists the first `most` names and counts the rest: "a, b and 3 more".
pub fn some_of(names: &[impl AsRef<str>], most: usize) -> String {
    let named: Vec<_> = names.iter().take(most).map(|name| text(name.as_ref())).collect();
    match names.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// The paths of the members that are not being removed, quoted for a shell.
pub fn disks(status: &Status) -> Vec<String> {
    let staying = status.members.iter().filter(|member| !member.leaving);
    let quoted = |path: String| match path.chars().all(is_plain) {
        true => path,
        false => format!("'{}'", path.replace('\'', r"'\''")),
    };
    staying.map(|member| quoted(text(&member.path))).collect()
}

/// Whether a character means nothing special in a shell or a mount option.
fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || "/:._-+@".contains(c)
}

/// Describes the array's data and parity members: "a 4+2 array".
pub fn shape(status: &Status) -> String {
    let members = status.members.iter().filter(|member| !member.leaving).count();
    format!("a {}+{} array", members.saturating_sub(status.parity.into()), status.parity)
}

/// Describes the array's health: "healthy, and can lose any 2 members".
pub fn verdict(status: &Status) -> String {
    match (status.state, status.can_lose) {
        _ if status.lease_lost => "stopped: this host has lost the lease".into(),
        (State::Failed, _) => "failed: some data cannot be read".into(),
        (state, 0) => format!("{state}, and can lose no member"),
        (state, 1) => format!("{state}, and can lose any one member"),
        (state, count) => format!("{state}, and can lose any {count} members"),
    }
}

/// Lines up cells in columns.
fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        format!("  {}", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(super::text("a\x1b[2J\n\u{202e}é \"b\""), r#"a\u{1b}[2J\n\u{202e}é "b""#);
    }
}
