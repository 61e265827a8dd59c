//! The reserve behind a bound on memory.

const SHARES: usize = 32;

/// Whether a message of `bytes` fits into the reserve. Past a limit lies a reserve as large again, and one message gets
/// only a small share of what is left of it. So large messages that are stuck hold up no smaller ones.
pub fn fits_reserve(bytes: usize, taken_bytes: usize, limit_bytes: usize) -> bool {
    bytes < limit_bytes.saturating_mul(2).saturating_sub(taken_bytes) / SHARES
}
