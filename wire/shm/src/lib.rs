//! A table of 64-bit words in shared memory, which one process writes and others can only read.
//!
//! This crate is internal to IMIP, and its API may change in any release. Applications use `imip-client`.
//!
//! A mux creates a [`TableWriter`] and passes its descriptor to mids, which each open a [`TableReader`]. The memory is
//! a memfd that is sealed after the writer has mapped it. Seals belong to the file and not to a descriptor, so nobody
//! can write it or change its size, even by opening it again through `/proc`.
//!
//! ```
//! use std::sync::atomic::Ordering;
//!
//! let (writer, descriptor) = imip_shm::TableWriter::create(8)?;
//! let reader = imip_shm::TableReader::open(descriptor, writer.bytes())?;
//! writer.as_ref()[3].store(42, Ordering::Release);
//! assert_eq!(reader.load(3), Some(42));
//! # Ok::<(), std::io::Error>(())
//! ```

#[allow(unsafe_code, reason = "mapping memory cannot be done without it")]
mod mapping;

pub use mapping::{TableReader, TableWriter};
