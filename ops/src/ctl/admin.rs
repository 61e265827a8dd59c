//! `imipctl topology`, `reconnect` and `forget`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use imip_wire::control::{Forget, MoveServer};
use imip_wire::report::TopologyReport;
use imip_wire::{Address, Kind, MAX_TIMEOUT, Message, Name, ServerId, Typed};

use super::target::HubTarget;
use super::{style, survey, tree};
use crate::exit::{Stop, one_line, print};

/// A hub answers from memory.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);
/// The hub's own limits on a move or a forget are shorter, so its more telling answer comes first.
const CHANGE_TIMEOUT: Duration = MAX_TIMEOUT.saturating_mul(2);

pub(super) async fn topology(hub: &HubTarget, json: bool) -> Result<(), Stop> {
    if json {
        // Not read into a report, so that a newer hub's further fields are kept.
        return style::print_json(&report::<serde_json::Value>(hub).await?);
    }
    print(tree::draw(&report::<TopologyReport>(hub).await?))
}

pub(super) async fn report<T: serde::de::DeserializeOwned>(hub: &HubTarget) -> Result<T, Stop> {
    let answer = hub.call(Message::new(Kind::GetTopology), REPORT_TIMEOUT).await?;
    survey::read(&answer).map_err(|failure| Stop::Failed(failure.message))
}

pub(super) async fn reconnect(hub: &HubTarget, server: ServerId, to: Address) -> Result<(), Stop> {
    let done = format!("{server} is connected to {to}\n");
    hub.call(MoveServer { server, to, relays: None }.to_message(), CHANGE_TIMEOUT).await?;
    print(done)
}

pub(super) async fn forget(hub: &HubTarget, name: Name) -> Result<(), Stop> {
    if io::stderr().is_terminal() {
        let _ = writeln!(io::stderr(), "making sure that {name} has stopped; this can take 15 s");
    }
    let answer = hub.call(Forget { hub: name.clone() }.to_message(), CHANGE_TIMEOUT).await?;
    let note = answer.fields.get("note").map(|note| format!(": {}", one_line(note))).unwrap_or_default();
    print(format_args!("{name} is forgotten{note}\n"))
}
