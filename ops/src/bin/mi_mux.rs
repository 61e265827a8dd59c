//! The mux daemon.

use imip::settings::Sources;
use imip::{daemon, exit, node};

/// The system's allocator unmaps a large body as soon as it is freed, which stalls small requests for milliseconds.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    daemon::return_memory_promptly();
    exit::finish("mi_mux", node::mux::run(&Sources::of_process()))
}
