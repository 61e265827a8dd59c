//! The client against a mock mux.
#![cfg(test)]

mod asking;
mod commd;
mod mock;
mod reconnecting;
mod serving;
