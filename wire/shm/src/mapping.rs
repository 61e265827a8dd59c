//! The sealed file and its two kinds of mapping.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering, fence};

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

const WORD_BYTES: usize = size_of::<AtomicU64>();
/// What the table is called in `/proc/PID/maps`.
const NAME: &str = "imip-table";
/// The size is fixed, only mappings that exist already can write, and no seal can be added.
const SEALS: SealFlags = SealFlags::SHRINK.union(SealFlags::GROW).union(SealFlags::FUTURE_WRITE).union(SealFlags::SEAL);
/// The targets on which `std::sync::atomic` promises that a relaxed load of 8 bytes works on read-only memory.
/// Elsewhere such a load may be compiled to a compare-and-swap, which would fault.
const HAS_READ_ONLY_LOADS: bool = cfg!(any(
    target_arch = "aarch64",
    target_arch = "loongarch64",
    target_arch = "mips64",
    target_arch = "powerpc64",
    target_arch = "riscv64",
    target_arch = "s390x",
    target_arch = "sparc64",
    target_arch = "x86_64",
));

/// The only writable view of a table. Its words start as 0, and are reached through `as_ref`.
#[derive(Debug)]
pub struct TableWriter(Mapping);

impl TableWriter {
    /// Creates a table of this many words, and the descriptor from which readers open it. Needs Linux 5.1.
    pub fn create(words: usize) -> io::Result<(Self, OwnedFd)> {
        let bytes = words.checked_mul(WORD_BYTES).ok_or(ErrorKind::InvalidInput)?;
        // The kernel would answer a larger size with SIGXFSZ, which ends the process.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < bytes as u64) {
            let cause = format!("the table needs a file of {bytes} bytes; raise the limit (ulimit -f, LimitFSIZE)");
            return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
        }
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        // Linux before 6.3 does not know NOEXEC_SEAL, and later versions can be set to require it.
        let file = match fs::memfd_create(NAME, flags | MemfdFlags::NOEXEC_SEAL) {
            Err(Errno::INVAL) => fs::memfd_create(NAME, flags),
            created => created,
        }?;
        fs::ftruncate(&file, bytes as u64)?;
        let mapping = Mapping::new(file.as_fd(), words, ProtFlags::READ | ProtFlags::WRITE)?;
        fs::fcntl_add_seals(&file, SEALS)?;
        Ok((Self(mapping), file))
    }

    /// The size that readers must be told.
    pub fn bytes(&self) -> usize {
        size_of_val(self.0.words())
    }
}

impl AsRef<[AtomicU64]> for TableWriter {
    #[inline]
    fn as_ref(&self) -> &[AtomicU64] {
        self.0.words()
    }
}

/// A read-only view of a table. It stays valid after the descriptor is closed and after the writer has gone.
#[derive(Debug)]
pub struct TableReader(Mapping);

impl TableReader {
    /// Maps the table behind `file`, if it is sealed and has exactly this size. Always fails on 32-bit targets.
    pub fn open(file: impl AsFd, bytes: usize) -> io::Result<Self> {
        if !HAS_READ_ONLY_LOADS {
            return Err(io::Error::new(ErrorKind::Unsupported, "this processor cannot load from a read-only table"));
        }
        // The seals are checked first, since only they make the size final.
        if !fs::fcntl_get_seals(&file).is_ok_and(|seals| seals.contains(SEALS)) {
            return Err(io::Error::new(ErrorKind::InvalidData, "the table is not a sealed memfd"));
        }
        let size = fs::fstat(&file)?.st_size;
        if usize::try_from(size) != Ok(bytes) || !bytes.is_multiple_of(WORD_BYTES) {
            let cause = format!("the table has {size} bytes, but should have {bytes} in whole words");
            return Err(io::Error::new(ErrorKind::InvalidData, cause));
        }
        Mapping::new(file.as_fd(), bytes / WORD_BYTES, ProtFlags::READ).map(Self)
    }

    /// The number of words.
    #[inline]
    pub fn words(&self) -> usize {
        self.0.length
    }

    /// Loads a word with acquire ordering. `None` if the table has no such word.
    #[inline]
    pub fn load(&self, index: usize) -> Option<u64> {
        // Only relaxed loads are defined on read-only memory, so the ordering comes from a fence.
        let word = self.0.words().get(index)?.load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        Some(word)
    }
}

/// A shared mapping of a whole file. Its owner makes sure that the file never shrinks.
#[derive(Debug)]
struct Mapping {
    start: *mut AtomicU64,
    length: usize,
}

// SAFETY: The mapping belongs to the process, so any thread may unmap it.
unsafe impl Send for Mapping {}
// SAFETY: The memory is only ever reached as atomics.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(file: BorrowedFd, length: usize, protection: ProtFlags) -> io::Result<Self> {
        let anywhere = std::ptr::null_mut();
        // SAFETY: The kernel chooses the address, so no memory that is in use is replaced.
        let start = unsafe { mm::mmap(anywhere, length * WORD_BYTES, protection, MapFlags::SHARED, file, 0) }?;
        Ok(Self { start: start.cast(), length })
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: The mapping starts on a page, holds `length` words and lasts as long as `self`. A seal keeps its file
        // from shrinking. Any bits are a valid `AtomicU64`, and the one writer changes them atomically. A read-only
        // mapping is used only by `TableReader::load`.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: This is the range that `new` mapped, and every reference into it borrowed `self`.
        let _ = unsafe { mm::munmap(self.start.cast(), self.length * WORD_BYTES) };
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::fd::AsRawFd;

    use rustix::fs::FallocateFlags;
    use rustix::mm::MprotectFlags;

    use super::*;

    #[test]
    fn a_reader_on_another_thread_sees_stores_in_order_and_outlives_the_writer() {
        const LAST: u64 = 10_000;
        let (writer, file) = TableWriter::create(1000).unwrap();
        let reader = TableReader::open(file, writer.bytes()).unwrap();
        assert_eq!((reader.words(), reader.load(999), reader.load(1000)), (1000, Some(0), None));
        let writing = std::thread::spawn(move || {
            for value in 1..=LAST {
                writer.as_ref()[999].store(value, Ordering::Relaxed);
                writer.as_ref()[0].store(value, Ordering::Release);
            }
        });
        (0..LAST).for_each(|_| assert!(reader.load(0) <= reader.load(999)));
        writing.join().unwrap();
        assert_eq!(reader.load(0), Some(LAST));
    }

    #[test]
    fn no_holder_of_the_descriptor_can_change_the_table() {
        let (writer, file) = TableWriter::create(1024).unwrap();
        writer.as_ref()[0].store(7, Ordering::Release);
        let reopened = File::options().read(true).write(true).open(format!("/proc/self/fd/{}", file.as_raw_fd()));
        for file in [file, reopened.unwrap().into()] {
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            assert_eq!(rustix::io::pwrite(&file, b"x", 0), Err(Errno::PERM));
            assert_eq!(fs::ftruncate(&file, 0), Err(Errno::PERM));
            assert_eq!(fs::ftruncate(&file, 1 << 20), Err(Errno::PERM));
            assert_eq!(fs::fallocate(&file, hole, 0, 4096), Err(Errno::PERM));
            assert_eq!(fs::fcntl_add_seals(&file, SealFlags::WRITE), Err(Errno::PERM));
            assert!(Mapping::new(file.as_fd(), 1024, ProtFlags::READ | ProtFlags::WRITE).is_err());

            let reader = TableReader::open(&file, writer.bytes()).unwrap();
            let writable = MprotectFlags::READ | MprotectFlags::WRITE;
            // SAFETY: The range is the reader's own mapping, and it would stay readable.
            assert_eq!(unsafe { mm::mprotect(reader.0.start.cast(), writer.bytes(), writable) }, Err(Errno::ACCESS));
            assert_eq!(reader.load(0), Some(7));
        }
    }

    #[test]
    fn a_file_that_lacks_a_seal_or_has_another_size_is_refused() {
        let memfd = |bytes, seals| {
            let file = fs::memfd_create(NAME, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING).unwrap();
            fs::ftruncate(&file, bytes).unwrap();
            fs::fcntl_add_seals(&file, seals).unwrap();
            file
        };
        assert!(TableReader::open(memfd(64, SEALS), 64).is_ok());
        for missing in SEALS {
            assert!(TableReader::open(memfd(64, SEALS - missing), 64).is_err(), "{missing:?}");
        }
        for (size, claimed) in [(64, 56), (64, 72), (63, 63), (0, 0), (64, usize::MAX)] {
            assert!(TableReader::open(memfd(size, SEALS), claimed).is_err(), "{size} as {claimed}");
        }
        assert!(TableReader::open(File::open("/dev/zero").unwrap(), 64).is_err());
    }

    #[test]
    fn an_impossible_size_is_an_error() {
        assert!([0, usize::MAX / WORD_BYTES, usize::MAX].into_iter().all(|words| TableWriter::create(words).is_err()));
    }
}
