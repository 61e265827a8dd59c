//! What was found, as a table, JSON, Markdown or a chart.

mod bars;
mod comparison;
mod curve;
mod figures;
mod finding;
mod machine;
pub mod markdown;
mod run;
mod svg;
mod table;

pub use comparison::{Comparison, Outcome};
pub use figures::{Spread, Unit, figure};
pub use finding::{Finding, Goal, Side};
pub use machine::Machine;
pub use run::{Run, Settings};

/// The `version` in every JSON report. It changes when a field goes or changes its meaning.
const JSON_VERSION: u32 = 1;

/// Results that can be shown in each of the three ways.
pub trait Report: serde::Serialize {
    /// For a terminal.
    fn table(&self) -> String;

    /// An SVG document.
    fn chart(&self) -> String;
}
