//! A deterministic simulator for the real hub and mux state machines.
//!
//! A [`World`] stands where the tokio driver stands in production. It gives the machines their clocks, links and
//! disks, all driven by one seed, and writes what the mids ask and hear into a [`History`]. The [`check`]ers judge that
//! history. [`chaos`] makes up a whole run from a seed, and [`scale`] counts messages in a large cluster.
//!
//! ```
//! use imip_sim::{Conditions, Manner, Question, World};
//!
//! let mut world = World::new(1, Conditions::default());
//! let hubs = world.add_hubs(3)?;
//! let vic = world.add_mux("vic/adm1", &hubs[..1])?;
//! let snc = world.add_mux("snc/web1", &hubs[1..])?;
//! world.add_mid(vic, Manner::origin());
//! let reader = world.add_mid(snc, Manner::asker());
//! world.settle()?;
//!
//! world.crash(hubs[1]);
//! assert!(world.call(reader, Question::read(7)).is_response());
//! world.check()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod chaos;
pub mod check;
mod client;
mod history;
mod question;
pub mod scale;
mod world;

pub use client::Manner;
pub use history::{Answer, Call, CallId, History, Work};
pub use question::{Item, Question, Scope, Tag, Topic};
pub use world::{Conditions, NodeId, Obstacle, Tracer, Traffic, World};
