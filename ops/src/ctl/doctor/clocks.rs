//! Whose clock is wrong. Nodes know only that they differ from a peer, so the blame goes to whoever differs from most.

use std::collections::BTreeMap;

use imip_wire::{MAX_CLOCK_OFFSET, Warning};

use super::evidence::{Evidence, bare_name};
use super::finding::{Check, Finding};
use crate::ctl::style::names;

/// From here on, a clock is close enough to the limit to be worth a word.
const NOTICE_SECONDS: f64 = 3.0;

/// Two nodes whose clocks differ.
struct Disagreement<'a> {
    witness: &'a str,
    peer: &'a str,
    account: Account<'a>,
}

enum Account<'a> {
    /// They have a link, and the peer is this many seconds ahead.
    Measured(f64),
    /// A hello was refused with these words.
    Refused(&'a str),
}

impl<'a> Disagreement<'a> {
    fn other_than(&self, node: &str) -> Option<&'a str> {
        (self.witness == node).then_some(self.peer).or((self.peer == node).then_some(self.witness))
    }

    fn seconds(&self) -> f64 {
        match self.account {
            Account::Measured(offset) => offset.abs(),
            Account::Refused(_) => f64::INFINITY,
        }
    }
}

pub(super) fn skew(evidence: &Evidence) -> Vec<Finding> {
    let (mut disagreements, mut findings) = (disagreements(evidence), Vec::new());
    while let Some(culprit) = most_disagreed_with(&disagreements) {
        let own: Vec<_> =
            disagreements.extract_if(.., |disagreement| disagreement.other_than(culprit).is_some()).collect();
        let others = names(own.iter().filter_map(|disagreement| disagreement.other_than(culprit)));
        let Some(worst) = own.iter().max_by(|a, b| a.seconds().total_cmp(&b.seconds())) else { break };
        let is_over = worst.seconds() > MAX_CLOCK_OFFSET.as_secs_f64();
        let problem = match worst.account {
            Account::Measured(offset) => {
                let side = if (offset > 0.0) == (worst.peer == culprit) { "ahead of" } else { "behind" };
                let effect = if is_over { "so nothing is cached between them" } else { "which is near the limit" };
                format!("The clock of {culprit} is {:.0} s {side} that of {others}, {effect}.", offset.abs())
            }
            Account::Refused(words) => {
                format!(
                    "The clock of {culprit} is too far from that of {others} for a link. {} says: {words}",
                    worst.witness
                )
            }
        };
        let advice = format!("Check timedatectl on {culprit}, then on {others}, and run NTP. Nothing needs a restart.");
        findings.push(match is_over {
            true => Finding::error(Check::Skew, [culprit], problem, advice),
            false => Finding::warning(Check::Skew, [culprit], problem, advice),
        });
    }
    findings
}

/// Each pair once, although both ends may tell of it.
fn disagreements(evidence: &Evidence) -> Vec<Disagreement<'_>> {
    let measured = evidence.answers().flat_map(|status| {
        let off = status.links.iter().filter(|link| link.clock_offset.abs() >= NOTICE_SECONDS);
        off.map(move |link| (status, &link.peer, Account::Measured(link.clock_offset)))
    });
    let refused = evidence.warnings().filter(|(_, warning)| warning.message.contains(Warning::SKEW));
    let refused = refused.map(|(status, warning)| (status, &warning.about, Account::Refused(&warning.message)));
    let mut pairs = BTreeMap::new();
    for (status, peer, account) in measured.chain(refused) {
        let (witness, peer) = (status.node.as_str(), bare_name(peer));
        pairs.entry((witness.min(peer), witness.max(peer))).or_insert(Disagreement { witness, peer, account });
    }
    pairs.into_values().collect()
}

/// On a tie a mux is suspected before a hub, and the accused before the witness.
fn most_disagreed_with<'a>(disagreements: &[Disagreement<'a>]) -> Option<&'a str> {
    let mut counts: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
    for disagreement in disagreements {
        counts.entry(disagreement.witness).or_default().0 += 1;
        let (all, accused) = counts.entry(disagreement.peer).or_default();
        (*all, *accused) = (*all + 1, *accused + 1);
    }
    counts.into_iter().max_by_key(|(node, (all, accused))| (*all, node.contains('/'), *accused)).map(|(node, _)| node)
}
