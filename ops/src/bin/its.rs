//! The switch for fixed-width socket messages.

use imip::settings::Sources;
use imip::{exit, its};

fn main() -> std::process::ExitCode {
    exit::finish("its", its::run(&Sources::of_process()))
}
