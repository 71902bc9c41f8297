//! Keeps glibc's allocator from holding on to much more memory than the daemon uses.

#![allow(unsafe_code)]

/// Limits the number of heaps, and fixes the size from which a buffer gets its own mapping. By default glibc keeps a
/// heap for nearly every thread. Once a large buffer has been freed, it also serves all buffers of that size from those
/// heaps, which then never shrink.
pub fn tune(#[cfg_attr(not(target_env = "gnu"), allow(unused))] cache_bytes: u64) {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        // Each extra heap lets more threads allocate at once, but wastes about 2 MiB. A user who chose a small cache
        // cares more about memory than speed.
        (libc::M_ARENA_MAX, (cache_bytes / (16 << 20)).clamp(1, 4) as i32),
        (libc::M_MMAP_THRESHOLD, 256 << 10),
        (libc::M_TRIM_THRESHOLD, 2 << 20),
    ] {
        // SAFETY: the call takes two numbers, and the daemon has no other thread yet.
        unsafe { libc::mallopt(setting, value) };
    }
}
