//! The C library's hooks for `fork` and `exit`. Only Unix has them.

#[cfg(all(unix, not(miri)))]
// SAFETY: these are the signatures that POSIX gives, and each only stores its arguments.
unsafe extern "C" {
    safe fn pthread_atfork(before: Hook, in_parent: Hook, in_child: Hook) -> std::ffi::c_int;
    #[cfg(feature = "sqlite-system")]
    safe fn atexit(hook: Hook) -> std::ffi::c_int;
}

type Hook = extern "C" fn();

pub(crate) fn at_fork(_before: Hook, _in_parent: Hook, _in_child: Hook) {
    #[cfg(all(unix, not(miri)))]
    pthread_atfork(_before, _in_parent, _in_child);
}

#[cfg(feature = "sqlite-system")]
pub(crate) fn at_exit(_hook: Hook) {
    #[cfg(all(unix, not(miri)))]
    atexit(_hook);
}
