//! `ecs_clean_outboxes`: the same as `ecs clean_outboxes`.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run_ecs()
}
