//! The comparison as rows of Markdown tables, without goals. A row starts with its scenario's name, so a later run can
//! replace it wherever it stands in a page.

use std::collections::HashSet;

use super::{Finding, Outcome, Side};

const HEADING: &str = "| scenario | work | result | figure | beside |\n|---|---|---|---|---|\n";

/// Replaces the rows of each measured scenario in `page`. Scenarios that have no rows yet get a table at its end.
pub fn update(page: &str, outcomes: &[Outcome]) -> String {
    let measured = || outcomes.iter().filter(|outcome| outcome.error.is_none());
    let (mut updated, mut placed) = (String::new(), HashSet::new());
    for line in page.split_inclusive('\n') {
        match measured().find(|outcome| line.starts_with(&first_cell(outcome))) {
            Some(outcome) if placed.insert(outcome.name) => updated += &rows(outcome),
            Some(_) => {}
            None => updated += line,
        }
    }
    let added: String = measured().filter(|outcome| !placed.contains(outcome.name)).map(rows).collect();
    match (added.is_empty(), updated.is_empty()) {
        (true, _) => updated,
        (false, true) => format!("{HEADING}{added}"),
        (false, false) => format!("{}\n\n{HEADING}{added}", updated.trim_end()),
    }
}

fn first_cell(outcome: &Outcome) -> String {
    format!("| `{}` |", outcome.name)
}

fn rows(outcome: &Outcome) -> String {
    let row = |(index, finding): (usize, &Finding)| {
        let Finding { what, unit, value, sides, notes, .. } = finding;
        let mut work = if index == 0 { format!("{}: {what}", outcome.about) } else { format!("The same: {what}") };
        if !notes.is_empty() {
            work += &format!(" ({})", notes.join("; "));
        }
        let range = Some(value.range()).filter(|range| !range.is_empty()).map(|range| format!(" ({range})"));
        let side = |side: &Side| format!("{}: {}", side.name, side.unit.show(side.value.median));
        let [ours, theirs] = [0, 1].map(|index| sides.get(index).map(side).unwrap_or_default());
        let cells = [work, unit.show(value.median) + &range.unwrap_or_default(), ours, theirs];
        format!("{} {} |\n", first_cell(outcome), cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
    };
    outcome.findings.iter().enumerate().map(row).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Goal, Unit};

    fn outcome(name: &'static str, error: Option<&str>) -> Outcome {
        let [ours, theirs] = [("IMIP", 30.0), ("Redis", 20.0)].map(|(name, it)| Side::single(name, it, Unit::Bytes));
        let findings = vec![Finding::ratio("a|b", ours, theirs, Goal::at_most(1.0))];
        Outcome { name, about: "Size", seconds: 1.0, findings, error: error.map(Into::into) }
    }

    const ROW: &str = "| `hit` | Size: a\\|b | 1.50× | IMIP: 30.0 B | Redis: 20.0 B |\n";

    #[test]
    fn only_the_rows_of_measured_scenarios_are_replaced() {
        let others = "| `hit-serial` | old |\n| `failed` | old |\n\nAbout `hit`.\n";
        let page = format!("# Speed\n| `hit` | old |\n| `hit` | older |\n{others}");
        let updated = update(&page, &[outcome("hit", None), outcome("failed", Some("no Redis"))]);
        assert_eq!(updated, format!("# Speed\n{ROW}{others}"));
    }

    #[test]
    fn a_scenario_without_rows_gets_a_table_once() {
        let outcomes = [outcome("hit", None)];
        assert_eq!(update("", &outcomes), format!("{HEADING}{ROW}"));
        let page = update("# Speed", &outcomes);
        assert_eq!(page, format!("# Speed\n\n{HEADING}{ROW}"));
        assert_eq!(update(&page, &outcomes), page);
    }
}
