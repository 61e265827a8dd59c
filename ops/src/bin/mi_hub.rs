//! The hub daemon.

use imip::settings::Sources;
use imip::{exit, node};

fn main() -> std::process::ExitCode {
    exit::finish("mi_hub", node::hub::run(&Sources::of_process()))
}
