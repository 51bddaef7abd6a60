//! Locks on whole files, which the standard library has only from Rust 1.89 on.
//!
//! A lock belongs to one handle, so it also keeps out other threads that open the file themselves.
//! The system releases it when the process dies. Only Unix has these locks here.

use std::fs::File;
use std::io;

pub(crate) const IS_SUPPORTED: bool = cfg!(unix);

// The operations of `flock`. They have the same numbers on every Unix.
const EXCLUSIVE: i32 = 2;
const DO_NOT_WAIT: i32 = 4;
const UNLOCK: i32 = 8;

/// Locks `file`. Fails with `WouldBlock` if another handle has the lock.
pub(crate) fn try_lock(file: &File) -> io::Result<()> {
    apply(file, EXCLUSIVE | DO_NOT_WAIT)
}

/// Releases the lock, if this handle has it.
pub(crate) fn unlock(file: &File) {
    _ = apply(file, UNLOCK);
}

#[cfg(unix)]
fn apply(file: &File, operation: i32) -> io::Result<()> {
    use std::ffi::c_int;
    use std::os::fd::AsRawFd;

    // SAFETY: this is the C library's signature, and the function touches no memory of ours.
    unsafe extern "C" {
        safe fn flock(descriptor: c_int, operation: c_int) -> c_int;
    }
    if flock(file.as_raw_fd(), operation) == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(not(unix))]
fn apply(_file: &File, _operation: i32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
