//! One entry for `ecs.log`, as data.

/// Something that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Note {
    /// A problem also goes to `ecs.err` and to the administrator.
    pub is_problem: bool,
    pub code: &'static str,
    pub text: String,
}

impl Note {
    pub(crate) fn event(code: &'static str, text: impl Into<String>) -> Self {
        Self { is_problem: false, code, text: text.into() }
    }

    pub(crate) fn problem(code: &'static str, text: impl Into<String>) -> Self {
        Self { is_problem: true, code, text: text.into() }
    }
}
