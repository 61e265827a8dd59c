//! Text, bytes and errors on their way between C and Rust.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::fmt::Display;
use std::time::Duration;

use imip_client::{Code, Failure};

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

pub(crate) fn set_last_error(cause: impl Display) {
    // The variable is gone when a thread's destructor or an `atexit` handler calls us, and then nobody can ask for it.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_string(&cause.to_string())));
}

#[unsafe(no_mangle)]
extern "C" fn imip_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

pub(crate) fn wrong(cause: &str) -> Failure {
    Code::MALFORMED.because(cause)
}

/// Not a number and less than zero are no time at all.
pub(crate) fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(1e9)).ok().filter(|_| !seconds.is_nan()).unwrap_or_default()
}

/// A `const char *` that a caller has passed, which the crate's contract makes safe to read for the length of the call.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub(crate) struct Text<'a>(*const c_char, std::marker::PhantomData<&'a CStr>);

impl<'a> Text<'a> {
    pub(crate) fn as_c_str(self) -> Option<&'a CStr> {
        // SAFETY: a `Text` is only ever made by a C caller, who passes null or a string that ends with a NUL.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }

    /// Null is empty.
    pub(crate) fn as_bytes(self) -> &'a [u8] {
        self.as_c_str().unwrap_or_default().to_bytes()
    }

    pub(crate) fn as_str(self) -> Result<&'a str, Failure> {
        str::from_utf8(self.as_bytes())
            .map_err(|_| wrong("names and fields must be UTF-8; put other bytes in the body"))
    }
}

/// A `char *` to a caller's buffer, which may hold a string already. It may be null.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub(crate) struct Buffer(*mut c_char);

impl Buffer {
    /// What it holds now.
    pub(crate) fn read(self) -> Result<String, Failure> {
        Text(self.0, std::marker::PhantomData).as_str().map(str::to_owned)
    }

    /// Stores `text`, cut if need be.
    ///
    /// # Safety
    ///
    /// The header must ask for a buffer of `size` bytes, which is at least 1.
    pub(crate) unsafe fn write(self, text: &str, size: usize) {
        if !self.0.is_null() {
            let length = text.floor_char_boundary(size - 1);
            // SAFETY: `length + 1` is at most `size`, and `text` is Rust's own memory.
            unsafe {
                self.0.copy_from_nonoverlapping(text.as_ptr().cast(), length);
                self.0.add(length).write(0);
            }
        }
    }
}

/// A pointer through which a caller wants a result. What it points to need not be initialized, and it may be null.
#[repr(transparent)]
pub(crate) struct Out<T>(*mut T);

impl<T> Out<T> {
    pub(crate) fn is_wanted(&self) -> bool {
        !self.0.is_null()
    }

    pub(crate) fn set(&self, value: T) {
        if self.is_wanted() {
            // SAFETY: an `Out` is only ever made by a C caller, who passes null or the address of a `T`.
            unsafe { self.0.write(value) }
        }
    }
}

/// A copy of a caller's bytes. Null is none.
///
/// # Safety
///
/// `start` must be null, or valid for reading `length` bytes.
pub(crate) unsafe fn copy_bytes(start: *const u8, length: usize) -> Vec<u8> {
    // SAFETY: as this function's caller promises.
    if start.is_null() { Vec::new() } else { unsafe { std::slice::from_raw_parts(start, length) }.to_vec() }
}
