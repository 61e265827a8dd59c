//! Latency by percentile as a chart. Both axes are logarithmic, so the tail gets as much room as the median.

use super::Run;
use super::svg::{MARGIN, Svg, WIDTH};
use crate::load::Latencies;

const LEFT: f64 = 80.0;
const RIGHT: f64 = WIDTH - 2.0 * MARGIN;
const HEIGHT: f64 = 320.0;

/// The horizontal axis counts nines: 1 is the 90th percentile, 2 the 99th.
const NINES: [&str; 6] = ["0%", "90%", "99%", "99.9%", "99.99%", "99.999%"];
const STEPS_PER_NINE: u32 = 40;

pub(super) fn draw(run: &Run) -> String {
    let title = format!("{}: latency by percentile", run.system);
    let (mut svg, top) = Svg::new(&title, &[run.machine.to_string(), run.settings.to_string(), run.headline()]);
    let all = [("requests", "first", &run.sample.latency), ("cleans", "second", &run.sample.clean_latency)];
    let curves: Vec<_> = all.into_iter().filter(|(.., latencies)| latencies.count() > 0).collect();
    let decades = |quantile| curves.iter().map(move |(.., latencies)| decade(latencies, quantile));
    let lowest = decades(0.0).reduce(f64::min).unwrap_or(0.0).floor();
    let highest = decades(1.0).fold(lowest + 1.0, f64::max).ceil();
    let (top, last_nine) = (top + 8.0, (NINES.len() - 1) as f64);
    let x = |nines: f64| LEFT + (RIGHT - LEFT) * nines / last_nine;
    let y = |decade: f64| top + HEIGHT * (highest - decade) / (highest - lowest);

    for decade in lowest as u32..=highest as u32 {
        let (level, unit) = (y(decade.into()), ["µs", "ms", "s", "ks"][decade as usize / 3 % 4]);
        svg.line(&[(LEFT, level), (RIGHT, level)], "grid");
        svg.text((LEFT - 8.0, level + 4.0), "faint end", &format!("{} {unit}", 10_u32.pow(decade % 3)));
    }
    for (nines, label) in NINES.iter().enumerate() {
        svg.line(&[(x(nines as f64), top), (x(nines as f64), top + HEIGHT)], "grid");
        svg.text((x(nines as f64), top + HEIGHT + 18.0), "faint middle", label);
    }
    for (name, class, latencies) in curves {
        // The curve ends where the answers run out: a thousand of them say nothing beyond the 99.9th percentile.
        let known_nines = (latencies.count() as f64).log10().min(last_nine);
        let steps =
            (0..).map(|step| f64::from(step) / f64::from(STEPS_PER_NINE)).take_while(|nines| *nines <= known_nines);
        let points: Vec<_> = steps.map(|nines| (x(nines), y(decade(latencies, 1.0 - 0.1_f64.powf(nines))))).collect();
        svg.line(&points, class);
        if let Some((x, y)) = points.last() {
            svg.text((x.max(LEFT + 60.0), y - 7.0), "bold end", name);
        }
    }
    svg.finish(top + HEIGHT + 2.0 * MARGIN)
}

fn decade(latencies: &Latencies, quantile: f64) -> f64 {
    latencies.micros_at(quantile).max(1.0).log10()
}
