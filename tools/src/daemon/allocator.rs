//! Keeps glibc's allocator from holding on to much more memory than the daemon uses.

#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

/// Set in the environment once `drop_thread_caches` has started the program again.
const RESTARTED: &str = "VAFS_NO_THREAD_CACHES";
/// A user who chose a smaller cache than this cares more about memory than speed.
const SMALL_CACHE_BYTES: u64 = 64 << 20;

/// glibc keeps up to 230 KiB of freed memory for each thread, and an array of 32 members has over 200 threads. Only the
/// environment can turn that off, so this starts the program again in the same process. It returns if that is not possible.
fn drop_thread_caches() {
    let (Ok(program), None) = (std::env::current_exe(), std::env::var_os(RESTARTED)) else {
        return;
    };
    let mut tunables = std::ffi::OsString::from("glibc.malloc.tcache_count=0");
    std::env::var_os("GLIBC_TUNABLES")
        .inspect(|own| tunables.extend([":".as_ref(), own.as_os_str()]));
    let (mut command, mut args) = (Command::new(program), std::env::args_os());
    command.arg0(args.next().unwrap_or_default()).args(args);
    _ = command.env(RESTARTED, "1").env("GLIBC_TUNABLES", tunables).exec();
}

/// Call this before the daemon has done anything that must not be done twice.
///
/// Limits the number of heaps, and fixes the size from which a buffer gets its own mapping. By default glibc keeps a
/// heap for nearly every thread. Once a large buffer has been freed, it also serves all buffers of that size from those
/// heaps, which then never shrink.
pub fn tune(cache_bytes: u64) {
    if cfg!(target_env = "gnu") && cache_bytes < SMALL_CACHE_BYTES {
        drop_thread_caches();
    }
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        // Each extra heap lets more threads allocate at once, but wastes about 2 MiB.
        (libc::M_ARENA_MAX, (cache_bytes / (16 << 20)).clamp(1, 4) as i32),
        (libc::M_MMAP_THRESHOLD, 256 << 10),
        (libc::M_TRIM_THRESHOLD, 2 << 20),
    ] {
        // SAFETY: the call takes two numbers, and the daemon has no other thread yet.
        unsafe { libc::mallopt(setting, value) };
    }
}
