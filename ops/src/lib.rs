//! IMIP's programs. Each `main` is one call into this library.
//!
//! [`settings`] reads a program's flags, [`daemon`] holds what every daemon does around its real work, and [`exit`]
//! turns the outcome into one line and a status.

pub mod daemon;
pub mod exit;
pub mod settings;
