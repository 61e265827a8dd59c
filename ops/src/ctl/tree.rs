//! Draws a [`TopologyReport`]: a tree of hubs and their servers, and below it what is wrong and what to do.

use std::collections::BTreeMap;

use imip_wire::control::{Membership, NotCaching};
use imip_wire::report::{HubReport, ServerReport, TopologyReport};

use super::style::{BAD, FAINT, GOOD, STRONG, WARNING, columns, count, names, paint};

pub(super) fn draw(report: &TopologyReport) -> String {
    let mut rows = Vec::new();
    for hub in &report.hubs {
        let route = hub.via.as_ref().map(|via| paint(WARNING, format_args!("no direct link, reached through {via}")));
        rows.push([paint(STRONG, &hub.name), hub.address.to_string(), hub_state(hub), route.unwrap_or_default()]);
        let mut servers = report.servers.iter().filter(|server| server.hub == hub.name).peekable();
        while let Some(server) = servers.next() {
            let branch = if servers.peek().is_some() { "├─" } else { "└─" };
            rows.push([
                format!("{} {}/{}", paint(FAINT, branch), server.deployment, server.server),
                format!("{}, {}", server.transport, count(server.mids as usize, "mid")),
                cache_state(server.caching),
                offer(server),
            ]);
        }
    }
    let up = report.hubs.iter().filter(|hub| hub.up).count();
    let mut text = format!(
        "{up} of {} up, {}, as seen from {}\n\n{}",
        count(report.hubs.len(), "hub"),
        count(report.servers.len(), "server"),
        report.seen_from,
        columns(&rows)
    );
    let troubles = troubles(report);
    if !troubles.is_empty() {
        text.push('\n');
        text.extend(troubles.iter().map(|trouble| format!("{} {trouble}\n", paint(WARNING, "!"))));
    }
    text
}

fn hub_state(hub: &HubReport) -> String {
    match hub.membership {
        Membership::Departing | Membership::Forgotten => paint(WARNING, "being forgotten"),
        _ if !hub.reachable => paint(BAD, "MISSING"),
        _ if hub.draining => paint(WARNING, "draining"),
        Membership::Joining => paint(WARNING, "joining"),
        Membership::Admitted => cache_state(hub.caching),
    }
}

fn cache_state(caching: bool) -> String {
    if caching { paint(GOOD, "caching") } else { paint(WARNING, "NOT CACHING") }
}

fn offer(server: &ServerReport) -> String {
    if server.serves.is_empty() {
        return String::new();
    }
    let mut text = format!("serves {}", names(server.serves.keys()));
    if !server.customers.is_empty() {
        text += &format!(" for {}", names(&server.customers));
    }
    if server.load > 0 {
        text += &format!("; {} in hand", server.load);
    }
    text
}

fn troubles(report: &TopologyReport) -> Vec<String> {
    let mut troubles = Vec::new();
    let missing: Vec<_> =
        report.hubs.iter().filter(|hub| !hub.reachable && hub.membership <= Membership::Admitted).collect();
    for HubReport { name, .. } in &missing {
        troubles.push(format!("{name} is missing. Start it again or, if it is gone for good: imipctl forget {name}"));
    }
    if !missing.is_empty() && missing.len() * 2 >= report.hubs.len() {
        troubles.push("Cleans cannot be confirmed until more than half of the hubs are reachable.".to_owned());
    }

    let hubs = report.hubs.iter().filter(|hub| hub.reachable && !hub.caching);
    let servers = report.servers.iter().filter(|server| !server.caching);
    let mut by_reason: BTreeMap<Option<NotCaching>, Vec<String>> = BTreeMap::new();
    for (reason, node) in (hubs.map(|hub| (hub.not_caching, hub.name.to_string())))
        .chain(servers.map(|server| (server.not_caching, format!("{}/{}", server.deployment, server.server))))
    {
        by_reason.entry(reason).or_default().push(node);
    }
    troubles.extend(by_reason.into_iter().map(|(reason, nodes)| {
        let verb = if nodes.len() == 1 { "is" } else { "are" };
        let reason = reason.map_or("no reason has been reported", NotCaching::explain);
        format!("{} {verb} not caching: {reason}.", names(nodes))
    }));
    troubles
}

#[cfg(test)]
mod tests {
    use imip_wire::machine::Transport;

    use super::*;

    #[test]
    fn missing_hubs_and_idle_caches_are_named_with_their_reasons() {
        let hub = |name: &str, reachable| HubReport {
            name: name.parse().unwrap(),
            address: format!("{name}.example:2345").parse().unwrap(),
            up: reachable,
            reachable,
            membership: Membership::Admitted,
            via: None,
            caching: false,
            not_caching: reachable.then_some(NotCaching::Minority),
            draining: false,
        };
        let server = ServerReport {
            deployment: "vic".parse().unwrap(),
            server: "adm1".parse().unwrap(),
            hub: "h1".parse().unwrap(),
            mids: 1,
            customers: ["a", "b\x1b[2J", "c", "d", "e", "f"].map(str::to_owned).into(),
            serves: [("object".to_owned(), 8)].into(),
            load: 3,
            transport: Transport::Quic,
            caching: false,
            not_caching: Some(NotCaching::Minority),
        };
        let hubs = vec![hub("h1", true), hub("h2", false), hub("h3", false)];
        let drawn = draw(&TopologyReport { seen_from: "h1".parse().unwrap(), hubs, servers: vec![server] });
        assert_eq!(
            anstream::adapter::strip_str(&drawn).to_string(),
            r"1 of 3 hubs up, 1 server, as seen from h1

h1           h1.example:2345  NOT CACHING
└─ vic/adm1  quic, 1 mid      NOT CACHING  serves object for a, b\u{1b}[2J, c, d and 2 more; 3 in hand
h2           h2.example:2345  MISSING
h3           h3.example:2345  MISSING

! h2 is missing. Start it again or, if it is gone for good: imipctl forget h2
! h3 is missing. Start it again or, if it is gone for good: imipctl forget h3
! Cleans cannot be confirmed until more than half of the hubs are reachable.
! h1, vic/adm1 are not caching: the hub reaches fewer than half of the known hubs.
"
        );
    }
}
