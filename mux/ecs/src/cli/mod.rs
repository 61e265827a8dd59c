//! The programs `ecs` and `ecstool`. Each is a [`clap::Parser`], so `command()` gives what man pages and shell
//! completions are made from.

mod archive;
mod backup_target;
mod console;
mod control;
mod ecs;
mod ecstool;
mod import;
mod init;
mod keys;
mod mailboxes;
mod node;
mod repair;
mod state;
mod tables;

pub use self::ecs::{Ecs, Ending};
pub use self::ecstool::{Ecstool, Task};
