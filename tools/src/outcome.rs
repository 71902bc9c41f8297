//! Exit codes, failures, and the functions that print a command's output.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    DataLost = 4,
}

#[derive(Debug)]
pub struct Failure {
    pub message: String,
    pub exit: Exit,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), exit: Exit::Failed }
    }

    pub fn usage(message: impl Display) -> Self {
        Self { exit: Exit::Usage, ..Self::new(message) }
    }

    pub fn at<E: Display>(path: &Path) -> impl Fn(E) -> Self {
        move |error| Self::new(format_args!("{path:?}: {error}"))
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

/// Drops the " (os error 2)" that Rust puts after "No such file or directory".
pub fn without_errnos(message: &str) -> String {
    let mut pieces = message.split(" (os error ");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |all, piece| all + piece.split_once(')').map_or(piece, |(_, rest)| rest))
}

/// Prints a result to stdout. Write errors are ignored, since the reader may have gone, as with `| head`.
pub fn say(text: impl Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}

/// A writer to stdout for a result that comes in pieces. Like `say`, it ignores a closed pipe.
pub struct Said;

impl Write for Said {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        match std::io::stdout().write(bytes) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(bytes.len()),
            written => written,
        }
    }

    fn flush(&mut self) -> std::io::Result<()> {
        std::io::stdout().flush()
    }
}

/// Prints a message that is not a result, such as advice or an error, to stderr.
pub fn tell(text: impl Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    tell(format_args!("vafs: warning: {text}"));
}
