//! One entry for `ecs.log`, as data.

/// Something that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Note {
    pub severity: Severity,
    pub code: &'static str,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Severity {
    /// It is only logged.
    Event,
    /// It also goes to `ecs.err` and to the administrator.
    Incident,
    /// A lasting incident. It is noted at every attempt, but written only once an hour.
    Problem,
}

impl Note {
    pub(crate) fn event(code: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Event, code, text: text.into() }
    }

    pub(crate) fn incident(code: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Incident, code, text: text.into() }
    }

    pub(crate) fn problem(code: &'static str, text: impl Into<String>) -> Self {
        Self { severity: Severity::Problem, code, text: text.into() }
    }
}
