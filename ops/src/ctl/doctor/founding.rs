//! Hubs that wait to found a cluster, may have founded a second one, or could do so after losing their state.

use imip_wire::Warning;

use super::evidence::Evidence;
use super::finding::{Check, Finding, Severity};
use crate::ctl::style::names;

pub(super) fn obstacles(evidence: &Evidence) -> Vec<Finding> {
    let warnings = evidence.warnings().filter(|(_, warning)| warning.about == Warning::FOUNDING);
    let findings = warnings.map(|(status, warning)| {
        let problem = format!("{} says: {}.", status.node, warning.message);
        let advice = "Start the other hubs, and check --peer and --expect-hubs on each. A reload applies both.";
        if status.ready {
            Finding::warning(Check::Founding, [&status.node], problem, advice)
        } else {
            Finding::error(Check::Founding, [&status.node], problem, advice)
        }
    });
    findings.collect()
}

/// With more than half of the hubs expected, those that lose their state can never outnumber those that keep it.
pub(super) fn expect_hubs(evidence: &Evidence) -> Vec<Finding> {
    let Some(known) = evidence.topology.as_ref().map(|topology| topology.hubs.len() as u64) else { return Vec::new() };
    let exposed =
        evidence.answers().filter(|status| status.hubs_expected.is_some_and(|expected| expected <= known / 2));
    let exposed: Vec<_> = exposed.map(|status| &status.node).collect();
    if exposed.is_empty() {
        return Vec::new();
    }
    let problem = format!(
        "--expect-hubs is missing or too low on {}. A hub that loses its state could then found a second cluster.",
        names(&exposed)
    );
    let advice = format!("Set expect-hubs on every hub to the number of hubs, which is now {known}, and reload them.");
    vec![Finding { severity: Severity::Note, ..Finding::error(Check::ExpectHubs, exposed, problem, advice) }]
}
