//! One entry for `ecs.log`, as data.

/// Something that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Note {
    pub weight: Weight,
    pub code: &'static str,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weight {
    /// It is only logged.
    Event,
    /// It also goes to `ecs.err` and to the administrator.
    Incident,
    /// An incident that is noted anew at every attempt for as long as it lasts, and written only now and then.
    Problem,
}

impl Note {
    pub(crate) fn event(code: &'static str, text: impl Into<String>) -> Self {
        Self { weight: Weight::Event, code, text: text.into() }
    }

    pub(crate) fn incident(code: &'static str, text: impl Into<String>) -> Self {
        Self { weight: Weight::Incident, code, text: text.into() }
    }

    pub(crate) fn problem(code: &'static str, text: impl Into<String>) -> Self {
        Self { weight: Weight::Problem, code, text: text.into() }
    }
}
