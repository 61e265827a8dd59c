//! `ecs state` and `ecs mon`.

use std::io::IsTerminal;
use std::time::Duration;

use imip_wire::ServerId;
use serde::Serialize;

use super::console::table;
use super::node::Node;
use crate::clock;
use crate::config::Config;
use crate::error::{Error, Result, one_line};
use crate::folder::{Lock, Semaphore};
use crate::message::Span;
use crate::packet::MAX_SPANS;
use crate::sequencer::{Direction, Ledger, Timing};
use crate::store::{Partner, StoreLedger};

#[derive(Serialize)]
struct State {
    node: String,
    mark: String,
    running: bool,
    hangs: bool,
    pid: Option<u32>,
    switched_off: bool,
    partners: Vec<PartnerState>,
}

#[derive(Serialize)]
struct PartnerState {
    node: String,
    addr: String,
    addr_r: String,
    encrypted: bool,
    silent: bool,
    out_seq: u64,
    delivered: u64,
    ack_seq: u64,
    in_seq: u64,
    processed: u64,
    early: u64,
    missing: Vec<[u64; 2]>,
    last_in: Option<u64>,
    last_out: Option<u64>,
    trouble: Option<String>,
}

pub(super) fn addresses(addr: &ServerId, addr_r: &ServerId) -> String {
    if addr == addr_r { addr.to_string() } else { format!("{addr} or {addr_r}") }
}

pub(super) fn is_silent(partner: &Partner, config: &Config) -> bool {
    let quiet = clock::epoch_seconds().saturating_sub(partner.counters.progress.last_in.max(partner.added_at));
    // Both times are cut to whole seconds, and the daemon saves `last_in` once a second.
    Duration::from_secs(quiet.saturating_sub(1)) > Timing { t_chk: config.t_chk, t_scn: config.t_scn }.silence()
}

/// The runs of numbers that a partner is known to have used, and that are not here.
pub(super) fn missing(node: &Node, partner: &Partner) -> Result<Vec<Span>> {
    let mut counters = partner.counters;
    let span = Span { first: counters.received.seq + 1, last: counters.progress.announced };
    StoreLedger { store: &node.store, node: &partner.name, counters: &mut counters }.missing(span, MAX_SPANS)
}

pub(super) fn time_or_never(epoch_seconds: u64) -> String {
    if epoch_seconds == 0 { "never".to_owned() } else { clock::format(epoch_seconds, clock::SCREEN_FORMAT) }
}

fn read(node: &Node) -> Result<State> {
    let (folder, config) = (&node.folder, &node.folder.config);
    let daemon = Lock::daemon(&folder.path)?;
    let (hangs, pid) = (daemon.as_ref().is_some_and(Semaphore::hangs), daemon.map(|daemon| daemon.pid));
    let partner_state = |partner: Partner| {
        let (counters, progress) = (partner.counters, partner.counters.progress);
        Ok(PartnerState {
            node: partner.name.to_string(),
            addr: partner.addr.to_string(),
            addr_r: partner.addr_r.to_string(),
            encrypted: partner.public_key.is_some(),
            silent: is_silent(&partner, config),
            out_seq: counters.sent.seq,
            delivered: progress.delivered,
            ack_seq: progress.ack_seq,
            in_seq: counters.received.seq,
            processed: counters.processed,
            early: node.store.count_messages(&partner.name, Direction::In, Span::above(counters.received.seq))?,
            missing: missing(node, &partner)?.iter().map(|span| [span.first, span.last]).collect(),
            last_in: Some(progress.last_in).filter(|time| *time > 0),
            last_out: Some(progress.last_out).filter(|time| *time > 0),
            trouble: partner.trouble.filter(|_| pid.is_some()),
        })
    };
    Ok(State {
        node: config.this_node.to_string(),
        mark: config.mail_mrk.to_string(),
        running: pid.is_some(),
        hangs,
        pid,
        switched_off: folder.is_off(),
        partners: node.store.partners()?.into_iter().map(partner_state).collect::<Result<_>>()?,
    })
}

fn render(state: &State, config: &Config) -> String {
    let daemon = match state.pid {
        Some(pid) if state.hangs => format!("hangs (process {pid}); restart it with: ecs stop; ecs start"),
        Some(pid) => format!("is running (process {pid})"),
        None if state.switched_off => "is switched off by ecs_off.lck".to_owned(),
        None => "is not running".to_owned(),
    };
    let headline = format!("ECS node {} in the network {} {daemon}", state.node, state.mark);
    if state.partners.is_empty() {
        return format!("{headline}\n\nIt has no partners; add one with: ecstool -a NODE DEPLOYMENT/SERVER");
    }
    let header = ["NODE", "ADDRESS", "PGP", "SENT", "DELIVERED", "ACKED", "RECEIVED", "PROCESSED", "LAST HEARD"];
    let rows = state.partners.iter().map(|partner| {
        [
            partner.node.clone(),
            partner.addr.clone(),
            if partner.encrypted { "yes" } else { "no" }.to_owned(),
            partner.out_seq.to_string(),
            partner.delivered.to_string(),
            partner.ack_seq.to_string(),
            partner.in_seq.to_string(),
            partner.processed.to_string(),
            time_or_never(partner.last_in.unwrap_or(0)),
        ]
    });
    let remarks = state.partners.iter().flat_map(|partner| {
        let spans: Vec<_> = partner.missing.iter().map(|&[first, last]| Span { first, last }).collect();
        let remarks = [
            partner.silent.then(|| "silent".to_owned()),
            (!spans.is_empty()).then(|| format!("missing {}, and {} stored early", Span::list(&spans), partner.early)),
            partner.trouble.as_deref().map(one_line),
            (config.msg_proc.is_none() && partner.in_seq > partner.processed)
                .then(|| "its messages wait for a mid to take them, since ecs.cfg has no MSG_PROC".to_owned()),
        ];
        remarks.into_iter().flatten().map(|remark| format!("\n{}: {remark}", partner.node))
    });
    format!("{headline}\n\n{}\n{}", table(header, rows), remarks.collect::<String>()).trim_end().to_owned()
}

/// Returns whether the daemon runs and does not hang.
pub(super) fn show(node: &Node, as_json: bool) -> Result<bool> {
    let state = read(node)?;
    node.console.say(if as_json {
        serde_json::to_string_pretty(&state).map_err(Error::new)?
    } else {
        render(&state, &node.folder.config)
    })?;
    Ok(state.running && !state.hangs)
}

/// Runs until it is interrupted, or its reader goes.
pub(super) fn monitor(node: &Node) -> Result<()> {
    let clear = if std::io::stdout().is_terminal() { "\x1b[H\x1b[J" } else { "" };
    loop {
        let time = time_or_never(clock::epoch_seconds());
        let state = render(&read(node)?, &node.folder.config);
        node.console.write(format!("{clear}{time}; Ctrl-C ends this\n{state}\n\n").as_bytes())?;
        std::thread::sleep(Duration::from_secs(1));
    }
}
