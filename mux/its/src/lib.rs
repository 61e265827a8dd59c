//! ITS: a switch for fixed-width socket messages. It is an ordinary mid, so a message that comes in at one `its` can
//! be served at any other of the deployment.
//!
//! [`frame`] finds messages in a socket's bytes, and [`hosts`] reads the hosts file. The switch, a state machine
//! without I/O, ties clients to servers and carries each such session over a channel that keeps its order. [`Its`]
//! gives it sockets and a mux.

mod channel;
mod config;
mod daemon;
mod driver;
pub mod frame;
pub mod hosts;
mod pathway;
mod protocol;
mod remote;
mod switch;

pub use config::Config;
pub use daemon::{Control, Its};
