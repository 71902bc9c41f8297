//! What a daemon that detaches must not keep from whoever started it, by daemon(7).
#![allow(unsafe_code)]

use super::detach::is_detached;

/// An inherited descriptor would keep a lock or a pipe of the caller's for as long as the array is
/// mounted, and a blocked `SIGTERM` would never be heard. This must come before anything is opened.
pub fn shed_inheritance() {
    if !is_detached() {
        return;
    }
    let listed = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<i32> = listed.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: nothing in this process owns it. That of the listing is closed already, and fails.
        unsafe { libc::close(descriptor) };
    }
    // Rust ignores `SIGPIPE` itself, and handles the two signals of a stack overflow.
    let own = [libc::SIGPIPE, libc::SIGSEGV, libc::SIGBUS];
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| !own.contains(signal)) {
        // SAFETY: no handler of this process is replaced. It fails for those that cannot be changed.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    // SAFETY: a set of zeros is valid and empty, and outlives the call.
    unsafe {
        let none: libc::sigset_t = std::mem::zeroed();
        libc::sigprocmask(libc::SIG_SETMASK, &raw const none, std::ptr::null_mut());
    }
}
