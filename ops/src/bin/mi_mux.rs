//! The mux daemon.

use imip::settings::Sources;
use imip::{exit, node};

fn main() -> std::process::ExitCode {
    exit::finish("mi_mux", node::mux::run(&Sources::of_process()))
}
