//! A drive that fails as real ones do: some of its blocks are unreadable, and it may take long to say so.
//!
//! The test's own process serves the drive's image by FUSE, mounted over the image itself, and a loop device
//! lies on that. Nothing is cached on the way. Like a real drive it serves one request at a time, fails a whole
//! read for one bad block, and mends a block that is written or discarded. An *address* counts blocks of 4 KiB.

use super::{Array, MIB, data_ranges};
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Request, Session,
    SessionACL, WriteFlags,
};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

const BLOCK: u64 = 4096;

/// The blocks of a drive that are not all zeros, by address.
pub type Blocks = BTreeMap<u64, Vec<u8>>;

/// What a drive has been asked to do since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    /// The reads that met an unreadable block.
    pub failed_reads: u64,
    /// The writes.
    pub writes: u64,
    /// The discards.
    pub discards: u64,
}

struct Platter {
    image: File,
    size_bytes: u64,
    /// Each unreadable block, with how long a read takes to fail on it.
    flaws: Mutex<BTreeMap<u64, Duration>>,
    requests: Mutex<Requests>,
}

/// The controls of such a drive. Its loop device belongs to the array, which has to outlive this.
pub struct FlawedDrive {
    platter: Arc<Platter>,
    mount_point: PathBuf,
}

impl FlawedDrive {
    /// Appends a blank drive, with no flaws yet, to the array's members.
    pub fn new(array: &mut Array, size_mib: u64) -> Self {
        let mount_point = array.dir().join(format!("disk{}.img", array.members.len() + 1));
        let (image, size_bytes) = (File::create_new(&mount_point).unwrap(), size_mib * MIB);
        image.set_len(size_bytes).unwrap();
        let (flaws, requests) = Default::default();
        let platter = Arc::new(Platter { image, size_bytes, flaws, requests });

        let connection = File::options().read(true).write(true).open("/dev/fuse").unwrap();
        let options = format!("fd={},rootmode=100000,user_id=0,group_id=0", connection.as_raw_fd());
        let options = CString::new(options).unwrap();
        mount("flawed", &mount_point, "fuse", MountFlags::empty(), &*options).unwrap();
        let drive = Self { platter: platter.clone(), mount_point };
        let (server, config) = (Server(platter), Config::default());
        let session = Session::from_fd(server, connection.into(), SessionACL::All, config).unwrap();
        // The thread ends when the image is unmounted and the loop device has let go of it.
        std::thread::spawn(move || session.run());
        array.new_device(size_mib);
        assert_eq!(array.device(array.members.len()).image(), drive.mount_point);
        drive
    }

    /// Makes blocks unreadable.
    pub fn spoil(&self, addresses: Range<u64>) {
        self.spoil_slowly(addresses, Duration::ZERO);
    }

    /// The same, and each read that meets one holds up the whole drive for this long.
    pub fn spoil_slowly(&self, addresses: Range<u64>, delay: Duration) {
        self.platter.flaws.lock().unwrap().extend(addresses.map(|address| (address, delay)));
    }

    /// Lets every block be read again, with the bytes that it had.
    pub fn mend(&self) {
        self.platter.flaws.lock().unwrap().clear();
    }

    /// How many blocks are unreadable.
    pub fn flaws(&self) -> usize {
        self.platter.flaws.lock().unwrap().len()
    }

    /// What it has been asked to do.
    pub fn requests(&self) -> Requests {
        *self.platter.requests.lock().unwrap()
    }

    /// What it holds, whether or not that can be read.
    pub fn blocks(&self) -> Blocks {
        let ranges = data_ranges(&self.platter.image).unwrap();
        let addresses = ranges.iter().flat_map(|it| it.start / BLOCK..it.end.div_ceil(BLOCK));
        let read = |address: u64| {
            let mut block = vec![0; BLOCK as usize];
            self.platter.image.read_exact_at(&mut block, address * BLOCK).unwrap();
            (block != [0; BLOCK as usize]).then_some((address, block))
        };
        addresses.filter_map(read).collect()
    }

    /// Makes it hold these blocks and zeros elsewhere. No daemon may be using it.
    pub fn restore(&self, blocks: &Blocks) {
        let image = &self.platter.image;
        image.set_len(0).and_then(|()| image.set_len(self.platter.size_bytes)).unwrap();
        for (address, block) in blocks {
            image.write_all_at(block, address * BLOCK).unwrap();
        }
    }
}

impl Drop for FlawedDrive {
    fn drop(&mut self) {
        self.mend();
        _ = unmount(&self.mount_point, UnmountFlags::DETACH);
    }
}

impl Platter {
    /// Only a block that is replaced whole is mended.
    fn note_replaced(&self, offset_bytes: u64, len_bytes: u64) {
        let whole = offset_bytes.div_ceil(BLOCK)..(offset_bytes + len_bytes) / BLOCK;
        self.flaws.lock().unwrap().retain(|address, _| !whole.contains(address));
    }
}

/// A filesystem whose root is the one file.
struct Server(Arc<Platter>);

impl Filesystem for Server {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.0.size_bytes,
            blocks: self.0.size_bytes / 512,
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
            blksize: BLOCK as u32,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let addresses = offset_bytes / BLOCK..(offset_bytes + u64::from(len_bytes)).div_ceil(BLOCK);
        let delay = self.0.flaws.lock().unwrap().range(addresses).next().map(|flaw| *flaw.1);
        if let Some(delay) = delay {
            self.0.requests.lock().unwrap().failed_reads += 1;
            std::thread::sleep(delay);
            return reply.error(Errno::EIO);
        }
        let mut bytes = vec![0; len_bytes as usize];
        match self.0.image.read_at(&mut bytes, offset_bytes) {
            Ok(len) => reply.data(&bytes[..len]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.0.requests.lock().unwrap().writes += 1;
        self.0.note_replaced(offset_bytes, bytes.len() as u64);
        match self.0.image.write_all_at(bytes, offset_bytes) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    /// A loop device turns a discard into a hole.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        len_bytes: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        self.0.requests.lock().unwrap().discards += 1;
        self.0.note_replaced(offset_bytes, len_bytes);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(&self.0.image, punch, offset_bytes, len_bytes) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(std::io::Error::from(error).into()),
        }
    }
}
