//! `mi_proxy`: the caching HTTP reverse proxy.

pub(crate) mod flags;
mod metrics;

use std::path::Path;
use std::pin::pin;

use imip_client::Options;
use imip_link::StateFolder;
use imip_proxy::origin::Origin;
use imip_proxy::{Control, Server};
use imip_wire::Limits;

use self::flags::{FixedFlags, ProxyFlags};
use crate::daemon::log::LogFlags;
use crate::daemon::{self, Lifecycle, Prompt};
use crate::exit::Stop;
use crate::node::LISTENING_ON;
use crate::settings::Sources;

/// What the state file holds after a stop at which every clean was confirmed. Anything else means that some may be owed.
const SETTLED: &[u8] = br#"{"version":1,"may_owe_cleans":false}"#;
const UNSETTLED: &[u8] = br#"{"version":1,"may_owe_cleans":true}"#;

/// Runs `mi_proxy` until it is told to stop.
pub fn run(sources: &Sources) -> Result<(), Stop> {
    let flags: ProxyFlags = sources.load()?;
    // These two let `--check` find what a start would.
    Origin::<String>::new(&flags.config().origin).map_err(Stop::failed)?;
    flags.fixed.state_dir.as_deref().map(StateFolder::peek).transpose().map_err(Stop::failed)?;
    flags.daemon.start()?;
    daemon::block_on_threads(flags.fixed.threads.into(), serve(sources, &flags))
}

async fn serve(sources: &Sources, flags: &ProxyFlags) -> Result<(), Stop> {
    let (mut lifecycle, fixed, config) = (Lifecycle::new()?, &flags.fixed, flags.config());
    let state = fixed.state_dir.as_deref().map(StateFolder::open).transpose().map_err(Stop::failed)?;
    let refuse = |error| Stop::Failed(format!("cannot listen on {}: {error}; choose another --listen", fixed.listen));
    let listener = Server::listen(fixed.listen).map_err(refuse)?;
    let address = listener.local_addr().map_err(refuse)?;
    if config.origin.authority == *address.to_string() {
        return Err(Stop::usage(
            "--origin is the proxy's own address; name the web server, or choose another --listen",
        ));
    }
    let limits = Limits { body_bytes: config.max_page_bytes.max(Limits::MID.body_bytes), ..Limits::MID };
    let options = Options::new(&fixed.socket).limits(limits).fail_fast();
    let options = options.local_cache_bytes(fixed.local_cache_bytes.try_into().unwrap_or(usize::MAX));
    let client = options.connect_lazily().map_err(Stop::failed)?;
    let server = Server::new(listener, client.clone(), config, fixed.max_connections).map_err(Stop::failed)?;
    let control = server.control();
    if let Some(address) = fixed.metrics {
        metrics::start(address, control.clone())?;
    }
    if let Some(state) = &state {
        if state.read().map_err(Stop::failed)?.is_some_and(|saved| saved != SETTLED) {
            tracing::warn!("the last run may have left cleans undone, so the deployment's cache is cleaned");
            control.owe_everything();
        }
        save(state, UNSETTLED)?;
    }
    tracing::info!(%address, origin = %flags.config().origin, version = env!("CARGO_PKG_VERSION"), "listening");
    lifecycle.ready(&format!("{LISTENING_ON}{address}"));

    let mut running = pin!(server.run(fixed.drain_timeout));
    let is_settled = loop {
        tokio::select! {
            is_settled = &mut running => break is_settled,
            prompt = lifecycle.next() => match prompt {
                Prompt::Stop if lifecycle.is_impatient() => {
                    return Err(Stop::failed("interrupted again, so the requests in hand are given up"));
                }
                Prompt::Stop => control.stop(),
                Prompt::Reload => lifecycle.reloaded(reload(sources, fixed, &control)),
                Prompt::Watchdog => lifecycle.alive(),
            },
        }
    };
    client.close().await;
    match (&state, is_settled) {
        (Some(state), true) => save(state, SETTLED),
        (Some(_), false) => {
            tracing::warn!("some cleans are not confirmed; the next start cleans the deployment's cache");
            Ok(())
        }
        (None, true) => Ok(()),
        (None, false) => Err(Stop::failed(
            "stopped with cleans that are not confirmed; run imipctl flush, and give mi_proxy a --state-dir",
        )),
    }
}

fn reload(sources: &Sources, fixed: &FixedFlags, control: &Control) -> Result<LogFlags, Stop> {
    let new: ProxyFlags = sources.load()?;
    control.reload(new.config()).map_err(Stop::failed)?;
    if new.fixed != *fixed {
        tracing::warn!(
            "socket, listen, state-dir, local-cache-bytes, max-connections, threads, drain-timeout and metrics change \
             only with a restart"
        );
    }
    Ok(new.daemon.log)
}

fn save(state: &StateFolder, contents: &[u8]) -> Result<(), Stop> {
    let file: &Path = state.file();
    let failed = |error| Stop::Failed(format!("cannot write {}: {error}; check --state-dir", file.display()));
    state.save(contents).map_err(failed)
}
