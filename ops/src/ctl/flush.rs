//! `imipctl flush`: sends a clean, through a mux or a hub, and succeeds only if it is confirmed.

use std::path::Path;
use std::time::Duration;

use clap::Args;
use imip_client::{Error, Options};
use imip_wire::control::Cleaned;
use imip_wire::{Pattern, Typed};

use super::target::{self, HubTarget};
use crate::exit::{Stop, print};
use crate::settings::value;

#[derive(Args, Debug)]
pub(super) struct FlushArgs {
    /// The key: MODULE INSTANCE and then the requester's words, where * is any one word. With none, everything
    #[arg(value_name = "WORD", value_parser = value::words, allow_negative_numbers = true)]
    words: Vec<String>,
    /// Clean requests of this type; the words are then the start of their identifier
    #[arg(long = "type", value_name = "TYPE", value_parser = value::word)]
    kind: Option<String>,
    /// With --type: only what was asked for this requester
    #[arg(long, value_name = "WORDS", requires = "kind", value_parser = value::words)]
    requester: Option<String>,
    /// How long to wait for the confirmation
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = value::timeout)]
    timeout: Duration,
}

impl FlushArgs {
    pub(super) async fn through_mux(&self, socket: &Path) -> Result<(), Stop> {
        let client = target::connect(Options::new(socket), self.timeout).await?;
        match client.clean_within(self.pattern(), self.timeout).await {
            Ok(()) => self.report(&[]),
            Err(Error::Unconfirmed { unreached }) if !unreached.is_empty() => self.report(&unreached),
            Err(error) => Err(Stop::failed(error)),
        }
    }

    pub(super) async fn through_hub(&self, hub: &HubTarget) -> Result<(), Stop> {
        let answer = hub.call(self.pattern().to_message(), self.timeout).await?;
        self.report(&Cleaned::from_message(&answer).map_err(Stop::failed)?.unreached)
    }

    fn pattern(&self) -> Pattern {
        let words = self.words.join(" ");
        match &self.kind {
            Some(kind) => Pattern::new(kind, &words, self.requester.as_deref().unwrap_or_default()),
            None if words.is_empty() => Pattern::everything(),
            None => Pattern::from_key(&words),
        }
    }

    fn report(&self, unreached: &[String]) -> Result<(), Stop> {
        if !unreached.is_empty() {
            return Err(Stop::Failed(format!(
                "not confirmed: {} may still serve old copies. The clean is kept and runs again when a missing hub is \
                 back; for one that is gone for good, run imipctl forget",
                unreached.join(", ")
            )));
        }
        match self.pattern() {
            pattern if pattern == Pattern::everything() => print("cleaned everything, in every cache\n"),
            pattern => print(format_args!("cleaned {pattern}, in every cache\n")),
        }
    }
}
