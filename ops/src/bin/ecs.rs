//! `ecs`: runs and looks after an ECS node.

use std::process::ExitCode;

use imip::daemon::{self, Lifecycle, Prompt};
use imip::exit::{self, Stop};
use imip::settings::Sources;
use imip_ecs::Launch;
use imip_ecs::cli::{Ecs, Ending};

fn main() -> ExitCode {
    let ending =
        Sources::of_arguments(Ecs::arguments()).load().and_then(|ecs: Ecs| ecs.execute().map_err(Stop::failed));
    let outcome = match ending {
        Ok(Ending::NotRunning) => return ExitCode::FAILURE,
        Ok(Ending::Run(launch)) => daemon::reap_if_pid_1().and_then(|()| daemon::block_on(run(*launch))),
        done => done.map(drop),
    };
    exit::finish("ecs", outcome)
}

async fn run(launch: Launch) -> Result<(), Stop> {
    let mut lifecycle = Lifecycle::new()?;
    let mut daemon = launch.start().map_err(Stop::failed)?;
    lifecycle.ready("running");
    loop {
        tokio::select! {
            outcome = daemon.ended() => return outcome.map_err(Stop::failed),
            prompt = lifecycle.next() => match prompt {
                Prompt::Stop => daemon.stop(),
                Prompt::Reload => lifecycle.ready("running; a change to ecs.cfg needs a restart"),
                Prompt::Watchdog => {
                    daemon.ping().await;
                    lifecycle.alive();
                }
            },
        }
    }
}
