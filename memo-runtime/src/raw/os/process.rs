//! The C library's hooks for `fork` and `exit`.
//!
//! Only Unix has these hooks. On other targets the functions here do nothing.

#[cfg(all(unix, not(miri)))]
// SAFETY: These are the signatures that POSIX specifies. Each function only stores its arguments,
// so it is safe to call with any hook.
unsafe extern "C" {
    safe fn pthread_atfork(before: Hook, in_parent: Hook, in_child: Hook) -> std::ffi::c_int;
    #[cfg(feature = "sqlite-system")]
    safe fn atexit(hook: Hook) -> std::ffi::c_int;
}

type Hook = extern "C" fn();

/// Registers hooks that run around every later `fork`, on the thread that forks.
pub(crate) fn at_fork(_before: Hook, _in_parent: Hook, _in_child: Hook) {
    #[cfg(all(unix, not(miri)))]
    pthread_atfork(_before, _in_parent, _in_child);
}

/// Registers a hook that runs when the process exits normally.
#[cfg(feature = "sqlite-system")]
pub(crate) fn at_exit(_hook: Hook) {
    #[cfg(all(unix, not(miri)))]
    atexit(_hook);
}
