//! `imipctl doctor`: gathers the evidence through a hub or from a mux, and prints the diagnosis.

mod clocks;
mod diagnosis;
mod evidence;
mod finding;
mod founding;
mod neighbours;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use clap::Args;
use imip_link::Connection;
use imip_wire::machine::{Peer, Transport};
use imip_wire::report::Status;
use imip_wire::{Kind, Message};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use self::diagnosis::{diagnose, duplicates};
use self::evidence::Evidence;
use self::finding::{Check, Finding, Severity};
use super::socket::Socket;
use super::style::{self, BAD, FAINT, GOOD, STRONG, WARNING, count, paint};
use super::survey::{self, SILENCE, Survey};
use super::target::{Admin, HubTarget, Target};
use crate::exit::{Stop, one_line, print};

/// A mux that moves is listed at both hubs for far less than this.
const MOVE_OVERLAP: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub(super) struct DoctorArgs {
    /// Leave out what this check finds; may be repeated
    #[arg(long, value_name = "CHECK", value_delimiter = ',', ignore_case = true)]
    ignore: Vec<Check>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What the examined cluster is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Service,
    /// It belongs to `imipctl up`, where mids come and go as the developer runs them.
    Development,
}

#[derive(Serialize)]
struct Verdict {
    healthy: bool,
    hubs_examined: usize,
    muxes_examined: usize,
    findings: Vec<Finding>,
    notes: Vec<Finding>,
}

impl DoctorArgs {
    pub(super) async fn run(&self, target: &Target, purpose: Purpose) -> Result<(), Stop> {
        let (evidence, advice) = match target {
            Target::Mux(socket) => (from_mux(socket).await, "Check that mi_mux runs with this socket; read its log."),
            Target::Hub(hub) => (through_hub(hub).await, "Check that mi_hub runs there, or name another with --hub."),
        };
        let (mut findings, examined) = match evidence {
            Ok(evidence) => (diagnose(&evidence), evidence.examined()),
            Err(Stop::Failed(cause)) => (vec![Finding::error(Check::Unreachable, [""; 0], cause, advice)], (0, 0)),
            Err(usage) => return Err(usage),
        };
        findings.retain(|finding| !self.ignore.contains(&finding.check));
        for finding in findings.iter_mut().filter(|it| it.check == Check::NoMids && purpose == Purpose::Development) {
            finding.severity = Severity::Note;
        }
        let (hubs_examined, muxes_examined) = examined;
        let (notes, findings): (Vec<_>, Vec<_>) = findings.into_iter().partition(|it| it.severity == Severity::Note);
        let verdict = Verdict { healthy: findings.is_empty(), hubs_examined, muxes_examined, findings, notes };
        let printed = if self.json { style::print_json(&verdict) } else { print(verdict.to_text()) };
        // The status is the verdict, even when nobody has read all of it.
        match verdict.findings.len() {
            0 => printed,
            number => Err(Stop::Failed(format!("not healthy: {}", count(number, "finding")))),
        }
    }
}

impl Verdict {
    fn to_text(&self) -> String {
        let summary = self.healthy.then(|| {
            let examined = match self.hubs_examined {
                0 => "this mux".to_owned(),
                hubs => format!("{} and {}", count(hubs, "hub"), count(self.muxes_examined, "server")),
            };
            format!("{}: found nothing wrong with {examined}\n", paint(GOOD, "healthy"))
        });
        let paragraphs = self.findings.iter().chain(&self.notes).map(|finding| {
            let severity = match finding.severity {
                Severity::Error => paint(BAD, "error"),
                Severity::Warning => paint(WARNING, "warning"),
                Severity::Note => paint(STRONG, "note"),
            };
            let check = paint(FAINT, format_args!("[{}]", finding.check));
            format!("{severity} {check} {}\n  {}\n", one_line(&finding.problem), one_line(&finding.advice))
        });
        summary.into_iter().chain(paragraphs).collect::<Vec<_>>().join("\n")
    }
}

async fn from_mux(path: &Path) -> Result<Evidence, Stop> {
    let mut socket = Socket::ask(path, &Message::new(Kind::GetStatus).asking(1)).await?;
    let after_welcome = async {
        let first = socket.receive().await?;
        if first.kind == Kind::Welcome { socket.receive().await } else { Ok(first) }
    };
    let answer = timeout(SILENCE, after_welcome).await;
    let answer = answer.map_err(|_| Stop::Failed(format!("the mux has not answered in {SILENCE:?}")))?;
    let answer = answer.map_err(Stop::failed)?;
    let mut status: Status = survey::read(&answer).map_err(Stop::failed)?;
    // The doctor's own connection counts as a mid.
    status.mids = status.mids.saturating_sub(1);
    let node = status.node.parse().map_err(Stop::failed)?;
    Ok(Evidence { statuses: [(node, Ok(status))].into(), ..Evidence::at(unix_now()) })
}

async fn through_hub(hub: &HubTarget) -> Result<Evidence, Stop> {
    let mut admin = hub.dial().await?;
    let mut survey = Survey::take(&mut admin).await?;
    if duplicates(&survey.topology).next().is_some() {
        sleep(MOVE_OVERLAP).await;
        survey = Survey::take(&mut admin).await?;
    }
    let evidence = Evidence {
        topology: Some(survey.topology),
        statuses: survey.statuses,
        own_expiry: Some((admin.credentials.identity().to_string(), admin.credentials.expires().unix_seconds())),
        own_quic_fails: quic_fails(&admin).await,
        ..Evidence::at(unix_now())
    };
    admin.connection.close().await;
    Ok(evidence)
}

/// TLS may also have won the race by chance, so QUIC gets a try of its own.
async fn quic_fails(admin: &Admin) -> bool {
    let Peer::Remote { address, transport: Transport::Tls, .. } = admin.connection.peer() else { return false };
    let Ok(probe) = Connection::dial(&(*address).into(), &admin.credentials, Some(Transport::Quic)).await else {
        return true;
    };
    probe.close().await;
    false
}

fn unix_now() -> i64 {
    imip_link::now().wall.since_epoch().as_secs().cast_signed()
}
