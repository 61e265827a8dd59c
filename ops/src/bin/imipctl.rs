//! The operator's tool.

use imip::settings::Sources;
use imip::{ctl, exit};

fn main() -> std::process::ExitCode {
    exit::finish("imipctl", ctl::run(&Sources::of_process()))
}
