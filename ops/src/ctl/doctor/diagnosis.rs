//! From evidence to findings, without I/O or a clock. Nodes that share a fault share a finding.

use std::collections::{BTreeMap, BTreeSet};

use imip_wire::control::{LeaseDenied, NotCaching};
use imip_wire::machine::Transport;
use imip_wire::report::{HubReport, Status, TopologyReport};
use imip_wire::{Code, NodeId, Warning};

use super::evidence::{Evidence, bare_name};
use super::finding::{Check, Finding};
use super::{clocks, founding, neighbours};
use crate::ctl::style::{count, names};
use crate::ctl::survey::node_of;
use crate::daemon::EXPIRY_NOTICE;

const DAY_SECONDS: i64 = 86_400;

/// What is wrong, the worst first.
pub(super) fn diagnose(evidence: &Evidence) -> Vec<Finding> {
    let checks = [
        clocks::skew,
        certificates,
        duplicate_servers,
        founding::obstacles,
        majority,
        missing_hubs,
        muxes_without_hub,
        unconfirmed_cleans,
        silent_nodes,
        detours,
        udp,
        idle_caches,
        neighbours::warned_of,
        neighbours::rival_programs,
        missing_mids,
        founding::expect_hubs,
        other_warnings,
    ];
    let mut findings: Vec<_> = checks.iter().flat_map(|check| check(evidence)).collect();
    findings.sort_by_key(|finding| (finding.severity, finding.check));
    findings
}

fn certificates(evidence: &Evidence) -> Vec<Finding> {
    let nodes = evidence.answers().filter_map(|status| Some((status.node.clone(), status.setup.certificate_expires?)));
    let left = nodes.chain(evidence.own_expiry.clone()).map(|(node, at)| (node, at.saturating_sub(evidence.now)));
    let due = left.filter(|(_, seconds)| *seconds < EXPIRY_NOTICE.as_secs().cast_signed());
    let advice = "Run imipctl ca renew CA_DIR DIR, put the new cert.pem in place and send the daemon SIGHUP. \
                  If it is a CA's certificate that expires, the daemon's log names it.";
    let by_days = grouped(due.map(|(node, seconds)| (usize::try_from(seconds.div_euclid(DAY_SECONDS)).ok(), node)));
    let findings = by_days.map(|(days, nodes)| {
        let whose = format!("The certificate of {}", names(&nodes));
        let problem = match days {
            None => format!("{whose} has expired, so no new link can be made with it."),
            Some(0) => format!("{whose} expires within a day."),
            Some(days) => format!("{whose} expires in {}.", count(days, "day")),
        };
        match days {
            None | Some(0) => Finding::error(Check::Certificate, nodes, problem, advice),
            Some(_) => Finding::warning(Check::Certificate, nodes, problem, advice),
        }
    });
    findings.collect()
}

/// The servers that more than one hub lists, each with those hubs.
pub(super) fn duplicates(topology: &TopologyReport) -> impl Iterator<Item = (NodeId, BTreeSet<String>)> {
    grouped(topology.servers.iter().map(|server| (node_of(server), &server.hub))).filter(|(_, hubs)| hubs.len() > 1)
}

fn duplicate_servers(evidence: &Evidence) -> Vec<Finding> {
    let mut accounts = BTreeMap::new();
    for (status, warning) in evidence.warnings().filter(|(_, it)| it.message.contains(Warning::DUPLICATE_SERVER)) {
        let server = warning.about.strip_prefix("mux ").unwrap_or(&status.node);
        accounts.insert(server.to_owned(), format!("{} says: {}", status.node, warning.message));
    }
    for (server, hubs) in evidence.topology.iter().flat_map(duplicates) {
        accounts.insert(server.to_string(), format!("They are connected to {}.", names(hubs)));
    }
    let findings = accounts.into_iter().map(|(server, account)| {
        let problem = format!("More than one mux is called {server}. {account}");
        let advice = "Stop all but one, and give each of the others its own name with imipctl ca issue --mux.";
        Finding::error(Check::DuplicateServer, [server], problem, advice)
    });
    findings.collect()
}

fn majority(evidence: &Evidence) -> Vec<Finding> {
    let advice = "Bring the missing hubs back. For one that is gone for good, run imipctl forget HUB.";
    let Some(topology) = &evidence.topology else {
        let cut_off = evidence.answers().filter(|status| status.not_caching == Some(NotCaching::Minority));
        let findings = cut_off.map(|status| {
            let problem = format!(
                "The hub of {} reaches fewer than half of the hubs, so nothing is cached and no clean is confirmed.",
                status.node
            );
            Finding::error(Check::NoMajority, status.links.iter().map(|link| bare_name(&link.peer)), problem, advice)
        });
        return findings.collect();
    };
    let known = topology.hubs.len();
    let reached = known - evidence.missing_hubs().count();
    if reached * 2 > known {
        return Vec::new();
    }
    let caches = if reached * 2 < known { "nothing is cached and " } else { "" };
    let problem =
        format!("{} reaches {reached} of {known} hubs, so {caches}no clean is confirmed.", topology.seen_from);
    vec![Finding::error(Check::NoMajority, [&topology.seen_from], problem, advice)]
}

fn missing_hubs(evidence: &Evidence) -> Vec<Finding> {
    let findings = evidence.missing_hubs().map(|hub| {
        let HubReport { name, address, .. } = hub;
        let cause = evidence.warnings().find(|(_, warning)| is_about(hub, warning) && !has_own_check(warning));
        let cause = cause.map(|(status, warning)| format!(" {} says: {}", status.node, warning.message));
        let problem = format!("{name} is missing.{}", cause.unwrap_or_default());
        let advice = format!("Start it at {address}. If it is gone for good, run: imipctl forget {name}");
        Finding::error(Check::MissingHub, [name], problem, advice)
    });
    findings.collect()
}

fn muxes_without_hub(evidence: &Evidence) -> Vec<Finding> {
    let findings = evidence.muxes().filter(|status| lacks_hub(status)).map(|status| {
        let causes = status.warnings.iter().filter(|warning| !has_own_check(warning) && warning.about != "state");
        let cause = Some(names(causes)).filter(|it| !it.is_empty()).map(|it| format!(" It says: {it}"));
        let problem =
            format!("{} has no hub, so requests to other servers fail.{}", status.node, cause.unwrap_or_default());
        let advice = "Check the mux's --hub, and that a hub runs there and takes it. The mux keeps trying by itself.";
        Finding::error(Check::NoHub, [&status.node], problem, advice)
    });
    findings.collect()
}

fn unconfirmed_cleans(evidence: &Evidence) -> Vec<Finding> {
    let keepers: Vec<_> = evidence.answers().filter(|status| status.queues.unconfirmed_cleans > 0).collect();
    if keepers.is_empty() {
        return Vec::new();
    }
    let total =
        keepers.iter().fold(0usize, |sum, status| sum.saturating_add(status.queues.unconfirmed_cleans as usize));
    let nodes = keepers.iter().map(|status| &status.node);
    let (cleans, keepers) = (count(total, "clean"), names(nodes.clone()));
    let problem = format!("{cleans} on {keepers} could not be confirmed, so old copies may still be served.");
    let advice = "Bring the missing hubs back or forget them. The cleans are kept on disk, and then run again.";
    vec![Finding::error(Check::UnconfirmedCleans, nodes, problem, advice)]
}

fn silent_nodes(evidence: &Evidence) -> Vec<Finding> {
    let failures = evidence.statuses.iter().filter_map(|(node, status)| Some((status.as_ref().err()?, node)));
    // With code 4 it has left since the topology was read.
    let failures = failures.filter(|(failure, _)| failure.code != Code::NO_DESTINATION);
    let findings = grouped(failures.map(|(failure, node)| (&failure.message, node))).map(|(cause, nodes)| {
        let problem = format!("No status came from {}: {cause}", names(&nodes));
        Finding::error(
            Check::SilentNode,
            nodes,
            problem,
            "See whether the process is stopped or starved; read its log.",
        )
    });
    findings.collect()
}

fn detours(evidence: &Evidence) -> Vec<Finding> {
    let Some(topology) = &evidence.topology else { return Vec::new() };
    let up = || topology.hubs.iter().filter(|hub| hub.reachable && !hub.draining);
    let findings = up().filter_map(|hub| {
        let witnesses = up().filter(|other| other.name < hub.name);
        let witnesses =
            witnesses.filter_map(|other| evidence.statuses.get(&NodeId::Hub(other.name.clone()))?.as_ref().ok());
        let apart =
            witnesses.filter(|status| status.links.iter().all(|link| bare_name(&link.peer) != hub.name.as_str()));
        let apart = Some(names(apart.map(|status| &status.node))).filter(|apart| !apart.is_empty())?;
        let problem = format!("{} has no link to {apart}, so their traffic goes through another hub.", hub.name);
        let advice = format!("Let every hub reach {}, or correct that hub's --advertise.", hub.address);
        Some(Finding::warning(Check::NoDirectLink, [&hub.name], problem, advice))
    });
    findings.collect()
}

fn udp(evidence: &Evidence) -> Vec<Finding> {
    let mut fallen_back = Vec::new();
    for status in evidence.answers().filter(|status| status.setup.transport.is_none()) {
        let hubs = status.links.iter().filter(|link| link.transport == Transport::Tls);
        // A mux's link is judged at the mux, which knows whether it was told to use TLS. Two hubs share a link.
        let hubs = hubs.filter_map(|link| link.peer.strip_prefix("hub "));
        let hubs = hubs.filter(|hub| status.node.contains('/') || status.node.as_str() < *hub);
        fallen_back.extend(hubs.map(|hub| (hub, status.node.as_str())));
    }
    let asked = evidence.topology.as_ref().filter(|_| evidence.own_quic_fails);
    fallen_back.extend(asked.map(|topology| (topology.seen_from.as_str(), "this machine")));
    let findings = grouped(fallen_back).map(|(hub, nodes)| {
        let problem = format!("UDP did not pass between {hub} and {}, so TLS took the place of QUIC.", names(&nodes));
        let advice = "Open the hubs' port for UDP; the next link then uses QUIC. Where TLS is meant, give the mux \
                      --transport tls.";
        Finding::warning(Check::UdpBlocked, [hub.to_owned()].into_iter().chain(nodes), problem, advice)
    });
    findings.collect()
}

fn idle_caches(evidence: &Evidence) -> Vec<Finding> {
    let idle = evidence.answers().filter(|status| !status.draining && !status.warnings.iter().any(is_probation));
    let findings = grouped(idle.filter_map(|it| Some((it.not_caching?, &it.node)))).filter_map(|(reason, nodes)| {
        let advice = match reason {
            NotCaching::Restarted => "Wait some seconds. If it comes back, read the hub's log for why it restarts.",
            NotCaching::Joining => "Every known hub must be reachable to admit a new one. Check its --peer.",
            NotCaching::NoLease => "If it lasts, look for a starved process or a slow network, or raise --lease.",
            NotCaching::Clock if clocks::skew(evidence).is_empty() => "Run imipctl doctor --hub to see whose is wrong.",
            NotCaching::Minority if evidence.topology.is_some() && majority(evidence).is_empty() => {
                "Restore that hub's links to the others."
            }
            // Other checks say more about these.
            NotCaching::Clock | NotCaching::Minority | NotCaching::NoHub | NotCaching::SpecOnly => return None,
        };
        let problem = format!("The cache of {} is not in use: {}.", names(&nodes), reason.explain());
        Some(Finding::warning(Check::NotCaching, nodes, problem, advice))
    });
    findings.collect()
}

fn missing_mids(evidence: &Evidence) -> Vec<Finding> {
    let (empty, what): (Vec<_>, _) = match &evidence.topology {
        Some(topology) => {
            // A mux that knows only the original specification serves, but does not count its mids.
            let staffed = topology.servers.iter().filter(|server| server.mids > 0 || !server.serves.is_empty());
            let staffed: BTreeSet<_> = staffed.map(|server| server.deployment.as_str()).collect();
            let all: BTreeSet<_> = topology.servers.iter().map(|server| server.deployment.as_str()).collect();
            (all.difference(&staffed).copied().collect(), "any server of deployment ")
        }
        None => (evidence.muxes().filter(|status| status.mids == 0).map(|status| status.node.as_str()).collect(), ""),
    };
    if empty.is_empty() {
        return Vec::new();
    }
    let problem = format!("No mid is connected to {what}{}, so nothing there answers requests.", names(&empty));
    vec![Finding::warning(
        Check::NoMids,
        empty,
        problem,
        "Start your programs, with IMIP_SOCKET set to the mux's socket.",
    )]
}

/// Whatever nodes complain of and no other finding has covered.
fn other_warnings(evidence: &Evidence) -> Vec<Finding> {
    let is_covered = |status: &Status, warning: &Warning| match warning.about.as_str() {
        "state" => false,
        "cleans" | Warning::FOUNDING => true,
        _ => has_own_check(warning) || lacks_hub(status) || evidence.missing_hubs().any(|hub| is_about(hub, warning)),
    };
    let rest = evidence.warnings().filter(|(status, warning)| !is_covered(status, warning));
    let findings = grouped(rest.map(|(status, warning)| (warning, &status.node))).map(|(warning, nodes)| {
        let problem = format!("{} {}: {warning}", names(&nodes), if nodes.len() == 1 { "says" } else { "say" });
        match warning.about.as_str() {
            "state" => Finding::error(Check::Other, nodes, problem, "Check the state folder and its disk."),
            _ => {
                Finding::warning(Check::Other, nodes, problem, "Read that node's log. This clears 30 s after it ends.")
            }
        }
    });
    findings.collect()
}

/// Whether a mux says that it is on probation. A hub's warnings of that are about a mux, not about itself.
fn is_probation(warning: &Warning) -> bool {
    warning.message.contains(LeaseDenied::PROBATION) && !warning.about.starts_with("mux ")
}

fn lacks_hub(status: &Status) -> bool {
    status.node.contains('/') && status.links.is_empty() && !status.draining
}

fn has_own_check(warning: &Warning) -> bool {
    [Warning::SKEW, Warning::DUPLICATE_SERVER].iter().any(|words| warning.message.contains(words))
        || neighbours::covers(warning)
}

fn is_about(hub: &HubReport, warning: &Warning) -> bool {
    bare_name(&warning.about) == hub.name.as_str() || warning.about == hub.address.to_string()
}

fn grouped<K: Ord>(pairs: impl IntoIterator<Item = (K, impl ToString)>) -> impl Iterator<Item = (K, BTreeSet<String>)> {
    let mut groups: BTreeMap<K, BTreeSet<String>> = BTreeMap::new();
    for (key, member) in pairs {
        groups.entry(key).or_default().insert(member.to_string());
    }
    groups.into_iter()
}
