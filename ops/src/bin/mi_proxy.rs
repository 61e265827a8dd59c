//! The caching HTTP reverse proxy.

use imip::settings::Sources;
use imip::{exit, proxy};

/// A hit makes a few small allocations, which cost less here than with the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    exit::finish("mi_proxy", proxy::run(&Sources::of_process()))
}
