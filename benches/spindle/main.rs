//! A disk that seeks, as a FUSE file to put a loop device on.
//!
//! `spindle IMAGE FILE MIB_PER_SECOND [TRACE]` serves the bytes of IMAGE at FILE until that is
//! unmounted, and adds only the time. The xattr `user.counts` of FILE holds the seeks and the
//! flushes so far. TRACE gets a line for each request.

mod mechanism;

use fuser::*;
use mechanism::{DEPTH, Mechanism, Request as Transfer, Served};
use parking_lot::{Condvar, Mutex};
use std::error::Error;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

enum Pending {
    Read(ReplyData),
    Write(ReplyWrite),
}

struct Drive {
    image: File,
    len_bytes: u64,
    bytes_per_second: f64,
    mechanism: Mutex<Mechanism<Pending>>,
    changed: Condvar,
    seeks: AtomicU64,
    flushes: AtomicU64,
}

impl Drive {
    fn enqueue(&self, transfer: Transfer<Pending>) {
        let mut mechanism = self.mechanism.lock();
        self.changed.wait_while(&mut mechanism, |it| it.waiting() == DEPTH);
        mechanism.push(transfer);
        self.changed.notify_all();
    }

    /// The next request, and whether the disk had to wait for it.
    fn next(&self) -> (Served<Pending>, bool) {
        let mut mechanism = self.mechanism.lock();
        let was_idle = mechanism.waiting() == 0;
        loop {
            match mechanism.serve() {
                Some(served) => {
                    self.changed.notify_all();
                    return (served, was_idle);
                }
                None => self.changed.wait(&mut mechanism),
            }
        }
    }

    fn move_head(&self, mut trace: Option<File>) {
        let time_for = |bytes: f64| Duration::from_secs_f64(bytes / self.bytes_per_second);
        let mut free_at = Instant::now();
        let mut buffer = Vec::new();
        loop {
            let (Served { request, cost_bytes, head_start_bytes, is_seek }, was_idle) = self.next();
            if was_idle {
                free_at = free_at.max(Instant::now() - time_for(head_start_bytes as f64));
            }
            free_at += time_for(cost_bytes);
            self.seeks.fetch_add(is_seek.into(), Relaxed);
            std::thread::sleep(free_at.saturating_duration_since(Instant::now()));
            if let Some(trace) = &mut trace {
                _ = trace.write_all(describe(&request, time_for(cost_bytes), is_seek).as_bytes());
            }
            match request.reply {
                Pending::Write(reply) => reply.written(request.len as u32),
                Pending::Read(reply) => {
                    buffer.resize(buffer.len().max(request.len as usize), 0);
                    match self.image.read_at(&mut buffer[..request.len as usize], request.offset) {
                        Ok(len) => reply.data(&buffer[..len]),
                        Err(_) => reply.error(Errno::EIO),
                    }
                }
            }
        }
    }
}

/// When it ended, what it was, where and how long in KiB, and the milliseconds that it cost.
fn describe(request: &Transfer<Pending>, cost: Duration, is_seek: bool) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let way = if request.is_write { "write" } else { "read" };
    let (offset, len, millis) = (request.offset >> 10, request.len >> 10, cost.as_secs_f64() * 1e3);
    format!("{now:.4} {way} {offset} {len} {millis:.2}{}\n", if is_seek { " seek" } else { "" })
}

struct Requests(Arc<Drive>);

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        _ = config.set_max_write(1 << 20);
        _ = config.set_max_background(4 * DEPTH as u16);
        _ = config.set_congestion_threshold(4 * DEPTH as u16);
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = FileAttr {
            ino,
            size: self.0.len_bytes,
            blocks: self.0.len_bytes / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        };
        reply.attr(&Duration::from_secs(1 << 20), &attr);
    }

    fn getxattr(&self, _: &Request, _: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let counts = format!("{} {}", self.0.seeks.load(Relaxed), self.0.flushes.load(Relaxed));
        match size {
            _ if name != "user.counts" => reply.error(Errno::ENODATA),
            0 => reply.size(counts.len() as u32),
            _ => reply.data(counts.as_bytes()),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let reply = Pending::Read(reply);
        self.0.enqueue(Transfer { offset, len: size.into(), is_write: false, reply });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if self.0.image.write_all_at(data, offset).is_err() {
            return reply.error(Errno::EIO);
        }
        let reply = Pending::Write(reply);
        self.0.enqueue(Transfer { offset, len: data.len() as u64, is_write: true, reply });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.flushes.fetch_add(1, Relaxed);
        reply.ok();
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let ([image, at, rate] | [image, at, rate, _]) = &args[..] else {
        return Err("usage: spindle IMAGE FILE MIB_PER_SECOND [TRACE]".into());
    };
    let image = File::options().read(true).write(true).open(image)?;
    let drive = Arc::new(Drive {
        len_bytes: image.metadata()?.len(),
        image,
        bytes_per_second: f64::from(rate.parse::<std::num::NonZeroU32>()?.get()) * 1_048_576.0,
        mechanism: Mutex::new(Mechanism::new()),
        changed: Condvar::new(),
        seeks: AtomicU64::new(0),
        flushes: AtomicU64::new(0),
    });
    let trace = args.get(3).map(File::create).transpose()?;
    let own = drive.clone();
    std::thread::spawn(move || own.move_head(trace));
    Ok(mount(Requests(drive), at, &Config::default())?)
}
