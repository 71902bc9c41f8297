//! Drops the file descriptors and signal settings that a detached daemon inherits, as daemon(7) advises.
#![allow(unsafe_code)]

use super::detach::is_detached;

/// In the detached copy, closes inherited descriptors and resets all signals. An inherited descriptor would hold the
/// caller's lock or pipe for as long as the array is mounted, and a blocked `SIGTERM` would never arrive. Call this
/// before anything is opened.
pub fn shed_inheritance() {
    if !is_detached() {
        return;
    }
    let listed = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<i32> = listed.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: nothing in this process owns the descriptor. The one that listed `/proc/self/fd` is already closed,
        // so closing it again just fails.
        unsafe { libc::close(descriptor) };
    }
    // Keep what Rust's runtime has set up: it ignores `SIGPIPE`, and handles the two signals of a stack overflow.
    let own = [libc::SIGPIPE, libc::SIGSEGV, libc::SIGBUS];
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| !own.contains(signal)) {
        // SAFETY: no handler of this process is replaced. The call just fails for signals that cannot be changed.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    // SAFETY: a set of zeros is valid and empty, and outlives the call.
    unsafe {
        let none: libc::sigset_t = std::mem::zeroed();
        libc::sigprocmask(libc::SIG_SETMASK, &raw const none, std::ptr::null_mut());
    }
}
