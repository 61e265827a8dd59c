//! Receives one commd message.

fn main() -> std::process::ExitCode {
    imip::exit::finish("tstrcv", imip::commd::receive::run())
}
