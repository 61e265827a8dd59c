//! `ecs_resend_req`: the same as `ecs resend_req`.

mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run_ecs()
}
