//! The few shapes that the charts are made of.

use std::fmt::Write;

pub(super) const WIDTH: f64 = 900.0;
pub(super) const MARGIN: f64 = 20.0;

/// The colours stay apart for readers who cannot tell red from green, and verdicts are also given in words.
const STYLE: &str = "text{font:12px sans-serif;fill:#1f2328}.title{font-size:17px}.title,.bold{font-weight:bold}\
    .faint{fill:#59636e;font-size:11px}.end{text-anchor:end}.middle{text-anchor:middle}\
    .aim{fill:#1a7f64}.must{fill:#3b7dd8}.missed{fill:#d1570f}.unjudged{fill:#8c959f}\
    path{fill:none;stroke:#1f2328}.grid{stroke:#e1e4e8}.goal{stroke-width:2}.dashed{stroke-dasharray:3 2}\
    .first{stroke:#3b7dd8;stroke-width:2}.second{stroke:#d1570f;stroke-width:2}";

/// A drawing with a title.
pub(super) struct Svg(String);

impl Svg {
    /// Starts a drawing, whose own content may begin at the height that is returned.
    pub(super) fn new(title: &str, subtitles: &[String]) -> (Self, f64) {
        let mut svg = Self(format!("<title>{}</title>\n", escape(title)));
        let mut y = 32.0;
        svg.text((MARGIN, y), "title", title);
        for subtitle in subtitles {
            y += 17.0;
            svg.text((MARGIN, y), "faint", subtitle);
        }
        (svg, y + 16.0)
    }

    pub(super) fn text(&mut self, (x, y): (f64, f64), class: &str, text: &str) {
        let _ = writeln!(self.0, r#"<text x="{x:.1}" y="{y:.1}" class="{class}">{}</text>"#, escape(text));
    }

    pub(super) fn rectangle(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), class: &str) {
        let _ =
            writeln!(self.0, r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height}" class="{class}"/>"#);
    }

    pub(super) fn line(&mut self, points: &[(f64, f64)], class: &str) {
        let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1} {y:.1}")).collect();
        let _ = writeln!(self.0, r#"<path d="M{}" class="{class}"/>"#, points.join("L"));
    }

    pub(super) fn finish(self, height: f64) -> String {
        let size = format!(r#"width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}""#);
        let background = r#"<rect width="100%" height="100%" fill="white"/>"#;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" {size}>\n<style>{STYLE}</style>\n{background}\n{}</svg>\n",
            self.0
        )
    }
}

fn escape(text: &str) -> String {
    text.replace(char::is_control, " ").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let drawing = Svg::new("<script>&\x1b", &[]).0.finish(10.0);
        assert!(drawing.contains(">&lt;script&gt;&amp; <") && !drawing.contains("<script"), "{drawing}");
    }
}
