//! A connection that carries one request to a daemon. The client waits for the reply only as long as the daemon still
//! answers status requests.

use crate::control::protocol::{self, MAX_CHUNK_BYTES, MAX_REPLY_BYTES, Reply, Request};
use crate::control::socket::{self, FINISHING};
use crate::host::mount_table::Mounted;
use crate::json_lines;
use crate::outcome::{Failure, Result};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How long to wait for a reply that needs no disk I/O, such as the status. A working daemon is much faster.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// While waiting for a slow reply, how often to check that the daemon is alive by asking for its status.
const PULSE: Duration = Duration::from_secs(1);

pub struct Connection {
    stream: UnixStream,
    socket: PathBuf,
    at: PathBuf,
    limit: Duration,
}

/// Reads one byte at a time, so that a buffered reader on top cannot consume bytes beyond the end of a line.
struct Bytewise<R>(R);

impl<R: Read> Read for Bytewise<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(1);
        self.0.read(&mut buffer[..len])
    }
}

impl Connection {
    /// Connects to the mount's daemon and sends the request. `limit` is the timeout for sending, and for each later
    /// `receive`.
    pub fn send(mounted: &Mounted, request: &Request, limit: Duration) -> Result<Self> {
        for socket in socket::find(mounted.uid, &mounted.device) {
            let stream = match socket::dial(&socket, limit) {
                Ok(stream) => stream,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(silent(&mounted.at));
                }
                Err(_) => continue,
            };
            let connection = Self { stream, socket, at: mounted.at.clone(), limit };
            json_lines::send(&connection.stream, request).map_err(|it| connection.broken(it))?;
            return Ok(connection);
        }
        Err(unreachable(mounted))
    }

    /// Reads a reply that the daemon should send at once. Fails if it does not come within the connection's time limit.
    pub fn receive(&self) -> Result<Reply> {
        self.stream.set_read_timeout(Some(self.limit))?;
        json_lines::receive(&self.stream, MAX_REPLY_BYTES).map_err(|error| self.broken(error))
    }

    /// Waits for a reply without a time limit, as long as the daemon is alive.
    pub fn await_reply(&self) -> Result<Reply> {
        loop {
            if let Some(reply) = self.poll()? {
                return Ok(reply);
            }
        }
    }

    /// Waits a moment for the reply. If it does not come, makes sure that the daemon still answers.
    pub fn poll(&self) -> Result<Option<Reply>> {
        self.await_news()?.then(|| self.receive()).transpose()
    }

    /// Waits up to `PULSE` for data, and returns whether there is any. Fails if the daemon no longer answers.
    fn await_news(&self) -> Result<bool> {
        if self.has_news()? {
            return Ok(true);
        }
        if answers(&self.socket) || answers(&socket::renamed(&self.socket, FINISHING)) {
            return Ok(false);
        }
        // The daemon may have replied and exited since the first check.
        if self.has_news()? { Ok(true) } else { Err(silent(&self.at)) }
    }

    /// Copies the data that the daemon sends in chunks to `to`, and returns the reply that follows the data.
    pub fn download(&self, to: &mut impl Write) -> Result<Reply> {
        self.stream.set_read_timeout(Some(self.limit))?;
        // Read bytewise, so that the chunks after the first reply stay in the socket.
        match json_lines::receive(Bytewise(&self.stream), MAX_REPLY_BYTES)
            .map_err(|it| self.broken(it))?
        {
            Reply::Done => {}
            reply => return Ok(reply),
        }
        let mut chunk = Vec::new();
        loop {
            while !self.await_news()? {}
            self.stream.set_read_timeout(Some(self.limit))?;
            protocol::read_chunk(&self.stream, &mut chunk).map_err(|error| self.broken(error))?;
            if chunk.is_empty() {
                return self.await_reply();
            }
            let unwritten =
                |error| Failure::new(format_args!("the stream cannot be written: {error}"));
            to.write_all(&chunk).map_err(unwritten)?;
        }
    }

    /// Uploads a send stream to the daemon and returns the reply, which may come before the upload ends.
    pub fn upload(&self, mut from: impl Read + Send + 'static) -> Result<Reply> {
        match self.receive()? {
            Reply::Done => {}
            reply => return Ok(reply),
        }
        let mut stream = self.stream.try_clone()?;
        stream.set_write_timeout(None)?;
        let (sender, unread) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let mut chunk = vec![0; MAX_CHUNK_BYTES];
            loop {
                match from.read(&mut chunk) {
                    Ok(len) if len > 0 && stream.write_all(&chunk[..len]).is_ok() => continue,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) => _ = sender.send(error),
                    Ok(_) => {}
                }
                return stream.shutdown(Shutdown::Write);
            }
        });
        match (self.await_reply()?, unread.try_recv()) {
            (Reply::Failed(_), Ok(error)) => Err(Failure::new(format_args!(
                "the stream cannot be read: {error}; nothing was changed"
            ))),
            (reply, _) => Ok(reply),
        }
    }

    /// Whether the daemon still serves a mount. It renames its socket once its last mount is gone.
    pub fn is_serving(&self) -> bool {
        self.socket.exists()
    }

    fn has_news(&self) -> Result<bool> {
        self.stream.set_read_timeout(Some(PULSE))?;
        let peeked = rustix::net::recv(&self.stream, &mut [0; 1], RecvFlags::PEEK);
        Ok(!matches!(peeked, Err(Errno::AGAIN | Errno::INTR)))
    }

    fn broken(&self, error: io::Error) -> Failure {
        match error.kind() {
            ErrorKind::WouldBlock => silent(&self.at),
            _ => Failure::new(format_args!("the daemon stopped answering: {error}")),
        }
    }
}

/// Whether the daemon at a socket answers a status request.
pub fn answers(socket: &Path) -> bool {
    let ask = || {
        let stream = socket::dial(socket, PATIENCE)?;
        json_lines::send(&stream, &Request::Status)?;
        json_lines::receive::<serde::de::IgnoredAny>(&stream, MAX_REPLY_BYTES)
    };
    ask().is_ok()
}

fn silent(at: &Path) -> Failure {
    Failure::new(format_args!(
        "the daemon of {at:?} does not answer: it is stopped or hangs; `kill -CONT` lets a stopped \
         one go on, and after `kill -KILL` the array can be mounted anew"
    ))
}

fn unreachable(mounted: &Mounted) -> Failure {
    let (at, user) = (&mounted.at, rustix::process::geteuid());
    if user.is_root() || user.as_raw() == mounted.uid {
        return Failure::new(format_args!(
            "the daemon of {at:?} does not answer; if it was killed, `vafs mount` clears the mount and starts anew"
        ));
    }
    Failure::new(format_args!(
        "the array at {at:?} belongs to user {}; run this as that user or as root",
        mounted.uid
    ))
}
