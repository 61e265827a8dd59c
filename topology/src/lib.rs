//! Which hubs and servers exist, how busy they are and how to reach them. Nothing here does I/O or reads a clock.
//!
//! The [`Roster`] says which hubs belong to the cluster, and is kept on disk. [`Gossip`] spreads each hub's record and
//! works out the routes between hubs. From the records it keeps a [`Directory`] of servers, in which a request's
//! server is chosen. What cannot be sent yet stands in [`Queues`].

mod clock;
mod deployment;
mod destination;
mod directory;
mod gossip;
mod preference;
mod queues;
mod record;
mod roster;
mod round_trip;
mod routes;
mod warnings;

pub use clock::PeerClock;
pub use destination::Destination;
pub use directory::{Choice, Claim, Directory, Presence, UNKNOWN_WAIT, WAS_THERE_WAIT};
pub use gossip::Gossip;
pub use preference::preference;
pub use queues::Queues;
pub use record::{Record, Server};
pub use roster::{Changes, Roster};
pub use round_trip::{DISTANCE_MARGIN, RoundTrip};
pub use routes::Route;
pub use warnings::Warnings;
