//! Stops, traces or dumps a host's commd.

fn main() -> std::process::ExitCode {
    imip::exit::finish("commdcntl", imip::commd::control::run())
}
