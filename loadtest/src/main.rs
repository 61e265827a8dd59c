//! `imip-load`: measures IMIP, alone or beside its peers.

fn main() -> std::process::ExitCode {
    imip_loadtest::cli::main()
}
