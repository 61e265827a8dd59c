//! Sends one commd message.

fn main() -> std::process::ExitCode {
    imip::exit::finish("tstsnd", imip::commd::send::run())
}
