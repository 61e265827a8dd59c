//! `imip-load`: measures IMIP, alone or beside its peers.

/// With the system's allocator, freeing a large body would stall the other threads, and show as the servers' latency.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    imip_loadtest::cli::main()
}
