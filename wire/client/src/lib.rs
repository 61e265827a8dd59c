//! The Rust client of IMIP. To cache what an application computes, start with [`Cache`]. To request, serve and clean
//! objects, use [`Client`]:
//!
//! ```
//! use imip_client::{Client, Offer, Pattern, Request, Response};
//! # #[path = "../tests/client/relay.rs"] mod relay;
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let socket = relay::start(folder.path())?;
//! let origin = Client::connect(&socket).await?;
//! let requests = origin.incoming(Offer::new(64)).await?;
//! tokio::spawn(requests.serve(async |request| {
//!     Ok(Response::new(format!("this is {}", request.identifier())).cache_for(std::time::Duration::from_secs(60)))
//! }));
//!
//! let client = Client::connect(&socket).await?;
//! let page = client.request(Request::object("vic moeps MiniForum 1004")).await?;
//! assert_eq!(page.body(), "this is vic moeps MiniForum 1004");
//! client.clean(Pattern::from_key("MiniForum 1004")).await?; // `Ok` only once no cache anywhere can serve it
//! # Ok(()) }
//! ```
//!
//! [`Client`] runs on tokio; [`blocking::Client`] offers the same without `async`.
//!
//! # When the mux goes away
//!
//! The client reconnects by itself and repeats its [`Offer`]. Calls wait for that, each within its own timeout. A call
//! that was in flight is sent again if that is safe:
//!
//! | call | sent again |
//! |---|---|
//! | a clean; a request of type `object`, `user` or `ACL` without a body; one marked [`Request::idempotent`] | always |
//! | any other request | if it was not written in full, or a stopping mux said that it had not taken it |
//!
//! Otherwise it fails with [`Code::LOST`], since it may have been carried out. [`Client::get_or_fill`] and [`Cache`] do
//! not wait for the mux, and [`Options::fail_fast`] makes the other calls do likewise.

pub mod blocking;
pub mod cache;
mod call;
mod clean;
mod client;
mod clock;
pub mod commd;
mod connection;
mod driver;
pub mod ecs;
mod error;
mod exchange;
mod fill;
pub mod its;
mod local;
mod lookup;
mod options;
mod request;
mod response;
mod serve;
mod service;
mod shared;
mod word;

pub use bytes::Bytes;
pub use cache::Cache;
pub use call::{Pending, Resend};
pub use clean::{Announcement, Clean, Cleaned};
pub use client::{Client, Link};
pub use error::Error;
pub use fill::{Filled, Found, Turn};
pub use imip_wire::{Code, Failure, Limits, MAX_TIMEOUT, Pattern, ServerId};
pub use lookup::Lookup;
pub use options::{LOCAL_CACHE_VARIABLE, Options, SOCKET_VARIABLE};
pub use request::Request;
pub use response::Response;
pub use serve::{Incoming, Offer, Refusal, Requests, Responder};
pub use word::word;
