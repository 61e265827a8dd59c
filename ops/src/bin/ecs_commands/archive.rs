//! `ecs_archive`: the same as `ecs archive`.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run_ecs()
}
