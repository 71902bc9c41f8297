//! What can go wrong, and the one place where it becomes an errno.

use crate::types::{Id, ObjectId, Slot};
use rustix::io::Errno;
use std::io;
use std::path::{Path, PathBuf};

/// The result of anything that vafs does.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// What any filesystem would answer, such as `ENOENT` or `ENOSPC`.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Posix(i32),
    /// Too few good copies of something are left.
    #[error("inode {} is damaged beyond what the members present can repair", .0.0)]
    Lost(Id),
    /// Like `Lost`, but a member gave an I/O error for one of the copies. That copy may be readable later, so the data
    /// is never discarded for this error.
    #[error("inode {} needs sectors that the members cannot read", .0.0)]
    Unreadable(Id),
    /// The array has stopped taking changes, because it could not store them safely.
    #[error("{0}")]
    Halted(String),
    /// A member's disk failed a call.
    #[error("member {number} ({path:?}): {source}")]
    Member {
        /// The member, counted from 1.
        number: u8,
        /// Its directory.
        path: PathBuf,
        /// What the disk said.
        source: io::Error,
    },
    /// A directory that is not a member, or not yet, failed a call.
    #[error("{path:?}: {source}")]
    Path {
        /// The directory.
        path: PathBuf,
        /// What went wrong with it.
        source: io::Error,
    },
    /// Another process holds this member.
    #[error("{0:?} is in use by another vafs process; unmount that array first")]
    InUse(PathBuf),
    /// The array is shared, and the named host owns it and is still renewing its lease.
    #[error(
        "the array is in use on the host {0:?}; unmount it there, or mount with `-o standby` to take over when that stops"
    )]
    Owned(String),
    /// The request would be unsafe or makes no sense. The text says why, and what to do.
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// The errno that a program sees.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Posix(errno) => *errno,
            Self::InUse(_) | Self::Owned(_) => Errno::BUSY.raw_os_error(),
            Self::Refused(_) => Errno::INVAL.raw_os_error(),
            Self::Member { source, .. } if is_full(source) => Errno::NOSPC.raw_os_error(),
            Self::Member { source, .. } if is_shortage(source) => {
                Errno::from_io_error(source).unwrap_or(Errno::IO).raw_os_error()
            }
            _ => Errno::IO.raw_os_error(),
        }
    }

    /// Whether a call on a member failed because space, memory or file descriptors ran out. That says nothing about
    /// what the member holds.
    pub(crate) fn is_shortage(&self) -> bool {
        matches!(self, Self::Member { source, .. } if is_shortage(source))
    }

    /// Whether data cannot be read, either permanently (`Lost`) or for now (`Unreadable`).
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Lost(_) | Self::Unreadable(_))
    }

    /// The error for an object with too few good copies: `Unreadable` if a member gave an I/O error, and otherwise
    /// `Lost`.
    pub(crate) fn damage(id: ObjectId, has_erred: bool) -> Self {
        if has_erred { Self::Unreadable(id.into()) } else { Self::Lost(id.into()) }
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.errno() == errno.raw_os_error()
    }

    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Path { path: path.to_owned(), source }
    }

    /// Adds a path to a plain errno. Other errors are returned unchanged.
    pub(crate) fn about(self, path: &Path) -> Self {
        match self {
            Self::Posix(errno) => Self::at(path)(io::Error::from_raw_os_error(errno)),
            error => error,
        }
    }

    pub(crate) fn no_thread(source: io::Error) -> Self {
        Self::Refused(format!("cannot start a thread: {source}"))
    }

    pub(crate) fn on(slot: Slot, path: &Path, source: io::Error) -> Self {
        Self::Member { number: slot.number(), path: path.to_owned(), source }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Posix(errno.raw_os_error())
    }
}

pub(crate) fn has_errno(error: &io::Error, errnos: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|errno| errnos.contains(&errno))
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    has_errno(error, &[Errno::NOSPC, Errno::DQUOT])
}

/// Whether space, memory or file descriptors ran out. That is no fault of the disk, so it never fails a member.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    is_full(error) || has_errno(error, &[Errno::MFILE, Errno::NFILE, Errno::NOMEM])
}

/// Whether the member's filesystem rejects this one name or file, because it exceeds a limit or is protected. Like a
/// shortage, that is no fault of the disk.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    const LIMITS: [Errno; 7] = [
        Errno::FBIG,
        Errno::ILSEQ,
        Errno::INVAL,
        Errno::MLINK,
        Errno::NAMETOOLONG,
        Errno::OVERFLOW,
        Errno::TOOBIG,
    ];
    const BARS: [Errno; 6] =
        [Errno::ACCESS, Errno::BUSY, Errno::OPNOTSUPP, Errno::PERM, Errno::TXTBSY, Errno::XDEV];
    has_errno(error, &LIMITS) || has_errno(error, &BARS)
}

/// Whether this is an error that a bad sector causes, either in a file's data or in the metadata of the member's
/// filesystem.
pub(crate) fn is_unreadable(error: &io::Error) -> bool {
    has_errno(error, &[Errno::IO, Errno::NODATA, Errno::UCLEAN, Errno::BADMSG])
}

/// Turns an error for which `is_refusal` holds into `None`.
pub(crate) fn unless_refused<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_refusal(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Turns "there is no such file or directory under that name" into `None`.
pub(crate) fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if has_errno(&error, &[Errno::NOENT, Errno::NOTDIR, Errno::ISDIR]) => Ok(None),
        result => result.map(Some),
    }
}

/// Returns an [`Error::Refused`] with a formatted text.
macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::error::Error::Refused(format!($($text)*))) };
}
pub(crate) use refuse;

/// Fails with an errno unless the condition holds.
pub(crate) fn require(condition: bool, otherwise: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}
