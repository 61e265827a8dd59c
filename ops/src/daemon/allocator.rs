//! Tunes mimalloc, which hub and mux use.

use std::ffi::c_long;

/// `mi_option_purge_delay`, for which the crate has no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const DEFAULT_PURGE_DELAY_MILLIS: c_long = 1000;
const PURGE_DELAY_MILLIS: c_long = 10;

/// Has freed memory returned to the system after 10 ms, and not after a second. A cache whose objects change size frees
/// as much as it allocates, and would otherwise hold both for that second. `MIMALLOC_PURGE_DELAY` overrides this.
#[expect(unsafe_code, reason = "mimalloc's options have only a C interface")]
pub fn return_memory_promptly() {
    // SAFETY: both calls take plain numbers. They are not thread-safe, and `main` makes them before it starts a thread.
    unsafe {
        if libmimalloc_sys::mi_option_get(PURGE_DELAY) == DEFAULT_PURGE_DELAY_MILLIS {
            libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MILLIS);
        }
    }
}
