//! `ecs_ack_all`: the same as `ecs ack_all`.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run_ecs()
}
