//! libimip: the Rust client for C. The headers in `include/` are its documentation.
//!
//! # Safety
//!
//! Every exported function trusts its caller to keep to the header: a pointer is null or valid for what the header
//! says is read or written through it, and text ends with a NUL.

#![expect(unsafe_code, reason = "this crate is the boundary with C")]

mod boundary;
mod cleans;
mod commlib;
mod ecs;
mod fills;
mod handle;
mod message;
mod objects;
mod unprefixed;
