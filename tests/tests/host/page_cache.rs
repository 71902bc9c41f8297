//! The kernel's cache of the mount: it is never stale, and is not dropped without need.

use crate::common::{cached_bytes, write_durably};
use memmap2::MmapMut;
use rustix::fs::{SeekFrom, seek};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use vafs_tests::require;
use vafs_tests::rig::{
    Array, KIB, MIB, Running, can_mount, data_ranges, has_tools, noise, sized, wait_until,
};

#[test]
fn seeking_for_data_and_holes_leaves_a_file_in_the_page_cache() {
    require!(can_mount() && has_tools(&["fincore"]));
    let (array, size_bytes) = (Array::mounted(2, 1), sized(24, 512) * MIB);
    let path = array.path("image");
    write_durably(&path, &noise(1, size_bytes));
    let file = File::options().read(true).write(true).open(&path).unwrap();
    std::io::copy(&mut &file, &mut std::io::sink()).unwrap();
    let before = cached_bytes(&path);
    assert!(before > size_bytes / 2, "only {before} bytes were cached");
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(0));
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(size_bytes));
    let after = cached_bytes(&path);
    assert!(after > before / 2, "the cache fell from {before} to {after} bytes");
}

#[test]
#[expect(unsafe_code)]
fn seeking_finds_what_a_shared_mapping_wrote_into_a_hole() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let path = array.path("image");
    write_durably(&path, &noise(1, MIB));
    let writer = File::options().read(true).write(true).open(&path).unwrap();
    writer.set_len(64 * MIB).unwrap();
    writer.sync_all().unwrap();
    // SAFETY: the file is the test's own, and is changed only through this mapping.
    let mut mapping = unsafe { MmapMut::map_mut(&writer) }.unwrap();
    let reader = File::open(&path).unwrap();
    let mut store_and_seek = |file: &File, offset: u64| {
        mapping[offset as usize] = 1;
        assert_eq!(seek(file, SeekFrom::Data(offset)), Ok(offset));
        let data = data_ranges(file).unwrap();
        assert!(data.iter().any(|range| range.contains(&offset)), "{offset} in {data:?}");
    };
    store_and_seek(&writer, 40 * MIB);
    store_and_seek(&reader, MIB);
    drop(writer);
    store_and_seek(&reader, 64 * MIB - 4 * KIB);
}

/// A context for the kernel's asynchronous I/O.
struct Aio(libc::c_ulong);

#[expect(unsafe_code)]
impl Aio {
    fn new() -> Self {
        let mut context: libc::c_ulong = 0;
        // SAFETY: the kernel writes one word, to `context`.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) }, 0);
        Self(context)
    }

    /// Writes at the start of a file, and waits until the kernel says that it is done.
    fn write(&self, file: &File, bytes: &[u8]) {
        const IOCB_CMD_PWRITE: u16 = 1;
        // SAFETY: an `iocb` holds only numbers.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        (request.aio_lio_opcode, request.aio_fildes) = (IOCB_CMD_PWRITE, file.as_raw_fd() as u32);
        (request.aio_buf, request.aio_nbytes) = (bytes.as_ptr() as u64, bytes.len() as u64);
        let (requests, mut event) = ([&raw mut request], [0i64; 4]);
        let (one, forever): (libc::c_long, *const libc::timespec) = (1, std::ptr::null());
        // SAFETY: `request` and `bytes` outlive the write, and `event` is as large as an `io_event`.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, one, requests.as_ptr()), 1);
            let event = event.as_mut_ptr();
            while libc::syscall(libc::SYS_io_getevents, self.0, one, one, event, forever) != 1 {
                assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EINTR));
            }
        }
        assert_eq!(event[2], bytes.len() as i64);
    }
}

#[expect(unsafe_code)]
impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: the context is this one's own.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}

/// Rewrites a file over and over while another thread keeps pulling it into the cache.
/// A writer bypasses the cache only if it has come first.
fn assert_no_stale_reads(flags: i32, write: impl Fn(&File, &[u8]) + Send + Sync) {
    [false, true]
        .into_iter()
        .for_each(|is_first| assert_no_stale_reads_with(flags, is_first, &write));
}

fn assert_no_stale_reads_with(
    flags: i32,
    writer_is_first: bool,
    write: impl Fn(&File, &[u8]) + Send,
) {
    const SIZE: usize = 128 << 10;
    let array = Array::mounted(2, 1);
    let path = array.path("file");
    fs::write(&path, [0; SIZE]).unwrap();
    let (reader, is_done) =
        ((!writer_is_first).then(|| File::open(&path).unwrap()), AtomicBool::new(false));
    let mut options = File::options();
    options.write(true).read(flags & libc::O_RDWR != 0).custom_flags(flags);
    let (writer, rounds) = (options.open(&path).unwrap(), sized(2500, 50_000));
    // One that is opened later bypasses the cache too.
    let reader = &reader.unwrap_or_else(|| File::open(&path).unwrap());
    let read = || {
        let mut bytes = vec![0; SIZE];
        reader.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    let stale = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                read();
                std::thread::yield_now();
            }
        });
        let rewriter = scope.spawn(move || {
            // Aligned, for `O_DIRECT`.
            let mut bytes = MmapMut::map_anon(SIZE).unwrap();
            let is_stale = |&round: &u32| {
                bytes.fill(round as u8);
                write(&writer, &bytes);
                read() != *bytes
            };
            (1..=rounds).filter(is_stale).count()
        });
        let stale = rewriter.join();
        is_done.store(true, Relaxed);
        stale.unwrap()
    });
    assert_eq!(stale, 0, "reads of old bytes, in {rounds}");
}

fn assert_no_stale_reads_after_aio(flags: i32) {
    let aio = Aio::new();
    assert_no_stale_reads(flags, |file, bytes| aio.write(file, bytes));
}

#[test]
fn a_cached_reader_sees_a_finished_write_through_a_write_only_handle() {
    require!(can_mount());
    assert_no_stale_reads(libc::O_WRONLY, |file, bytes| file.write_all_at(bytes, 0).unwrap());
}

#[test]
fn a_cached_reader_sees_a_finished_asynchronous_write_through_a_write_only_handle() {
    require!(can_mount());
    assert_no_stale_reads_after_aio(libc::O_WRONLY);
}

#[test]
fn a_cached_reader_sees_a_finished_asynchronous_write_through_a_direct_write_only_handle() {
    require!(can_mount());
    assert_no_stale_reads_after_aio(libc::O_WRONLY | libc::O_DIRECT);
}

#[test]
fn a_cached_reader_sees_a_finished_asynchronous_write_through_a_direct_read_write_handle() {
    require!(can_mount());
    assert_no_stale_reads_after_aio(libc::O_RDWR | libc::O_DIRECT);
}

/// About one kill in a hundred comes at the moment that matters.
#[test]
fn a_write_that_was_killed_on_its_way_leaves_nothing_in_the_cache() {
    require!(can_mount() && has_tools(&["fsx"]));
    let array = Array::mounted(2, 1);
    let config = "flen = 4194304\n[weights]\nclose_open = 1\nfsync = 1\ntruncate = 1
        punch_hole = 1\ninvalidate = 1\nmapwrite = 0\n";
    fs::write(array.dir().join("fsx.toml"), config).unwrap();
    let path = array.path("file");
    File::create(&path).unwrap();
    for seed in 1..=300 {
        let mut fsx = std::process::Command::new("fsx");
        fsx.args(["-f", "fsx.toml", "-S", &seed.to_string()]).arg(&path);
        let fsx = Running::start(fsx.current_dir(array.dir()));
        std::thread::sleep(std::time::Duration::from_millis(30 + seed % 20));
        drop(fsx);
        wait_until("the cache shows what is stored", || {
            let mut stored = Vec::new();
            let cached = fs::read(&path).unwrap();
            let direct = rustix::fs::OFlags::DIRECT.bits() as i32;
            let mut file = File::options().read(true).custom_flags(direct).open(&path).unwrap();
            std::io::Read::read_to_end(&mut file, &mut stored).unwrap();
            cached == stored
        });
    }
}

/// The daemon drops the pages at each close, and has to wait for the one that is being written.
#[test]
fn a_daemon_that_is_killed_while_it_drops_pages_does_not_keep_the_next_one_out() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let open = || File::options().read(true).write(true).open(array.path("file"));
    fs::write(array.path("file"), [1; 8192]).unwrap();
    for _ in 0..10 {
        let file = open().unwrap();
        file.sync_all().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || while file.write_all_at(&[1; 4096], 0).is_ok() {});
            (0..50).for_each(|_| drop(open().unwrap()));
            rustix::process::kill_process(array.pid(), rustix::process::Signal::KILL).unwrap();
            wait_until("the array mounts again", || array.try_mount(&[]).code == Some(0));
        });
        assert_eq!(fs::read(array.path("file")).unwrap(), [1; 8192]);
    }
}
