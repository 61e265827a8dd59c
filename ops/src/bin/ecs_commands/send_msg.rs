//! `ecs_send_msg`: the same as `ecs send_msg`.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run_ecs()
}
