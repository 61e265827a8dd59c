//! The comparison as a chart: for each finding a bar from zero on a scale of its own, with its range and its goals.

use super::svg::{MARGIN, Svg, WIDTH};
use super::{Comparison, Finding};

const ROW: f64 = 44.0;
const BAR_LEFT: f64 = 400.0;
const BAR_WIDTH: f64 = 340.0;

pub(super) fn draw(comparison: &Comparison) -> String {
    let subtitles = [comparison.machine.to_string(), comparison.method()];
    let (mut svg, mut top) = Svg::new("IMIP beside its peers and its goals", &subtitles);
    for outcome in &comparison.scenarios {
        svg.line(&[(MARGIN, top), (WIDTH - MARGIN, top)], "grid");
        svg.text((MARGIN, top + 18.0), "bold", outcome.about);
        if outcome.error.is_some() {
            svg.text((MARGIN, top + 34.0), "missed", "not measured");
            top += ROW;
        }
        for finding in &outcome.findings {
            draw_finding(&mut svg, top, finding);
            top += ROW;
        }
    }
    svg.finish(top + MARGIN / 2.0)
}

fn draw_finding(svg: &mut Svg, top: f64, finding: &Finding) {
    let Finding { value, goal, unit, .. } = finding;
    let (must, aim) = (goal.map(|goal| goal.must), goal.and_then(|goal| goal.aim));
    let (class, verdict) = match (finding.must_holds, finding.aim_holds) {
        (None, _) => ("unjudged", "not judged"),
        (Some(false), _) => ("missed", "must missed"),
        (Some(true), Some(true)) => ("aim", "must and aim hold"),
        (Some(true), Some(false)) => ("must", "must holds, aim missed"),
        (Some(true), None) => ("aim", "must holds"),
    };
    // One wild round must not squeeze the bar and the goals into a corner, so a long range is cut and left open.
    let needed = [must, aim].into_iter().flatten().fold(value.median, f64::max);
    let full_scale = needed.max(value.max.min(1.5 * needed)).max(f64::MIN_POSITIVE);
    let x = |figure: f64| BAR_LEFT + BAR_WIDTH * (figure / full_scale).clamp(0.0, 1.0);
    let middle = top + 29.0;
    svg.text((MARGIN, middle + 5.0), "faint", &finding.caption());
    svg.rectangle((BAR_LEFT, middle - 7.0), (x(value.median) - BAR_LEFT, 14.0), class);
    if value.min < value.max {
        svg.line(&[(x(value.min), middle), (x(value.max), middle)], "");
        for end in [value.min, value.max].into_iter().filter(|end| *end <= full_scale) {
            svg.line(&[(x(end), middle - 3.0), (x(end), middle + 3.0)], "");
        }
    }
    for (name, bound, other) in [("must", must, aim), ("aim", aim, must)] {
        let Some((bound, goal)) = bound.zip(*goal) else { continue };
        let style = if name == "aim" { "goal dashed" } else { "goal" };
        svg.line(&[(x(bound), middle - 11.0), (x(bound), middle + 11.0)], style);
        // Each label leans away from the other, however close the two goals are.
        let class = if other.is_some_and(|other| other < bound) { "faint" } else { "faint end" };
        svg.text((x(bound), middle - 14.0), class, &format!("{name} {}{}", goal.sign(), unit.show_goal(bound)));
    }
    svg.text((WIDTH - MARGIN, top + 20.0), "bold end", &unit.show(value.median));
    svg.text((WIDTH - MARGIN, middle + 5.0), &format!("faint end {class}"), verdict);
}
