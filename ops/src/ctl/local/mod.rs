//! `imipctl up` and `imipctl demo`: clusters on this machine, which last as long as the command.

mod child;
mod cluster;
mod demo;
mod up;

use std::io::{self, IsTerminal};
use std::path::PathBuf;

pub(super) use self::child::run_as_child;
pub(super) use self::demo::demo;
pub(super) use self::up::UpArgs;
use super::style::shell_word;
use crate::daemon::{Lifecycle, Prompt};

/// Waits for Ctrl-C or SIGTERM, or for the terminal to close. Under `nohup` there is no terminal, and it runs on.
pub(super) async fn interrupted(lifecycle: &mut Lifecycle) {
    let has_terminal = io::stdout().is_terminal();
    loop {
        match lifecycle.next().await {
            Prompt::Stop => return,
            Prompt::Reload if has_terminal => return,
            Prompt::Reload => lifecycle.ready("there is nothing to reload"),
            Prompt::Watchdog => lifecycle.alive(),
        }
    }
}

/// How the user can run `imipctl` again: as they just did, from any folder.
fn own_command() -> String {
    let typed = PathBuf::from(std::env::args_os().next().unwrap_or_else(|| "imipctl".into()));
    let is_on_the_path = typed.components().count() == 1;
    shell_word(&if is_on_the_path { typed } else { std::env::current_exe().unwrap_or(typed) })
}
