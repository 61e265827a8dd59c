//! `imipctl up` and `imipctl demo`: clusters on this machine, which last as long as the command.

mod child;
mod cluster;
mod demo;
mod running;
mod up;

use std::path::PathBuf;

pub(super) use self::child::run_as_child;
pub(super) use self::demo::demo;
pub(super) use self::running::RunningCluster;
pub(super) use self::up::UpArgs;
use super::style::shell_word;

/// How the user can run `imipctl` again: as they just did, from any folder.
fn own_command() -> String {
    let typed = PathBuf::from(std::env::args_os().next().unwrap_or_else(|| "imipctl".into()));
    let is_on_the_path = typed.components().count() == 1;
    shell_word(&if is_on_the_path { typed } else { std::env::current_exe().unwrap_or(typed) })
}
