//! Programs and servers that do others harm without failing themselves.

use std::collections::BTreeMap;

use imip_wire::Warning;
use imip_wire::control::LeaseDenied;

use super::evidence::{Evidence, bare_name};
use super::finding::{Check, Finding};
use crate::ctl::style::names;

/// Whether [`warned_of`] has a finding for this warning.
pub(super) fn covers(warning: &Warning) -> bool {
    check_for(warning).is_some()
}

/// One finding for each sender of costly cleans and each late mux, however many nodes complain of it.
pub(super) fn warned_of(evidence: &Evidence) -> Vec<Finding> {
    let mut findings = BTreeMap::new();
    for (status, warning) in evidence.warnings() {
        let Some(check) = check_for(warning) else { continue };
        // A mux on probation says so about its hub, and a hub about the mux.
        let culprit = if status.node.contains('/') { &status.node } else { bare_name(&warning.about) };
        let (problem, advice) = match check {
            Check::LateMux => (
                format!("{culprit} {}.", LeaseDenied::PROBATION),
                "It forwards meanwhile, and caches again by itself once it answers in time.",
            ),
            _ => (
                format!("{} says: {}.", status.node, warning.message),
                "Run imipctl trace --kind cache_clean on that server to see which process sends them.",
            ),
        };
        findings.entry((check, culprit)).or_insert_with(|| Finding::warning(check, [culprit], problem, advice));
    }
    findings.into_values().collect()
}

/// One finding for each set of programs that share types on a server.
pub(super) fn rival_programs(evidence: &Evidence) -> Vec<Finding> {
    let mut types: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for status in evidence.answers() {
        for (kind, programs) in &status.rival_programs {
            types.entry((&status.node, programs)).or_default().push(kind);
        }
    }
    let findings = types.into_iter().map(|((server, programs), kinds)| {
        let (kinds, programs) = (names(kinds), names(programs));
        let problem = format!("On {server}, different programs take turns answering {kinds} requests: {programs}.");
        let advice = "Stop the one that you did not mean to run, or have each serve types of its own.";
        Finding::warning(Check::RivalPrograms, [server], problem, advice)
    });
    findings.collect()
}

fn check_for(warning: &Warning) -> Option<Check> {
    let checks = [(Warning::COSTLY_CLEANS, Check::CostlyCleans), (LeaseDenied::PROBATION, Check::LateMux)];
    checks.into_iter().find(|(words, _)| warning.message.contains(words)).map(|(_, check)| check)
}
