//! One thing that is wrong, and what to do about it.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

/// What a finding is about. Causes come before their effects, and findings are listed in this order.
#[derive(ValueEnum, Serialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Check {
    // This one cannot be ignored, since a node that was not examined must never pass for healthy.
    #[value(skip)]
    Unreachable,
    Skew,
    Certificate,
    DuplicateServer,
    Founding,
    NoMajority,
    MissingHub,
    NoHub,
    UnconfirmedCleans,
    SilentNode,
    NoDirectLink,
    UdpBlocked,
    LateMux,
    NotCaching,
    CostlyCleans,
    RivalPrograms,
    NoMids,
    ExpectHubs,
    Other,
}

#[derive(Serialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "lowercase")]
pub(super) enum Severity {
    /// Something does not work now.
    Error,
    /// Something works less well than it could, or soon will.
    Warning,
    /// Nothing is wrong, but a precaution is missing. It does not make the verdict unhealthy.
    Note,
}

#[derive(Serialize, Clone, Debug, PartialEq)]
pub(super) struct Finding {
    pub(super) check: Check,
    pub(super) severity: Severity,
    /// All the nodes or deployments at fault. `problem` names only the first few.
    pub(super) subjects: Vec<String>,
    pub(super) problem: String,
    pub(super) advice: String,
}

impl Finding {
    pub(super) fn error(
        check: Check,
        subjects: impl IntoIterator<Item: ToString>,
        problem: String,
        advice: impl Into<String>,
    ) -> Self {
        let subjects = subjects.into_iter().map(|subject| subject.to_string()).collect();
        Self { check, severity: Severity::Error, subjects, problem, advice: advice.into() }
    }

    pub(super) fn warning(
        check: Check,
        subjects: impl IntoIterator<Item: ToString>,
        problem: String,
        advice: impl Into<String>,
    ) -> Self {
        Self { severity: Severity::Warning, ..Self::error(check, subjects, problem, advice) }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().as_ref().map_or("unreachable", |value| value.get_name()))
    }
}
