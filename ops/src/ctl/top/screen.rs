//! Draws a [`View`], at any size: a summary, the hubs, the servers and the keys.

use bytesize::ByteSize;
use imip_wire::Name;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Table};

use super::figures::{Figures, Row, Traffic};
use super::view::{Order, Scroll, View};
use crate::ctl::style::count;
use crate::exit::one_line;

/// Columns are dropped from the right rather than leave a name less than this.
const NAME_WIDTH: usize = 14;
const HUB_WIDTH: usize = 7;

struct Column {
    title: &'static str,
    width: usize,
    order: Option<Order>,
    text: fn(&Row) -> Option<String>,
}

const STATE_WIDTH: usize = 9;
const COLUMNS: [Column; 7] = [
    Column {
        title: "REQ/S",
        width: 6,
        order: Some(Order::Requests),
        text: |row| row.traffic.requests_per_second.map(rate),
    },
    Column {
        title: "ERR/S",
        width: 6,
        order: Some(Order::Errors),
        text: |row| row.traffic.errors_per_second.map(rate),
    },
    Column { title: "HIT", width: 4, order: Some(Order::Hits), text: |row| row.traffic.hit_ratio.map(percent) },
    Column { title: "P99", width: 6, order: Some(Order::Latency), text: |row| row.traffic.p99_seconds.map(latency) },
    Column { title: "CACHE", width: 7, order: None, text: |row| row.cache_bytes.map(size) },
    Column { title: "WAIT", width: 5, order: None, text: |row| row.waiting.map(number) },
    Column { title: "MIDS", width: 5, order: None, text: |row| Some(number(row.mids)) },
];

pub(super) fn draw(frame: &mut Frame, view: &mut View) {
    let Figures { hubs, servers, .. } = &view.figures;
    let widths = Widths::fitting(frame.area().width.into(), &view.figures);
    let (hubs, servers) = (view.order.arrange(hubs, &view.filter), view.order.arrange(servers, &view.filter));
    let [top, body, bottom] =
        Layout::vertical([Constraint::Length(3), Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
    // The table in focus gets two thirds, and either one what the other does not need.
    let room = usize::from(body.height);
    let share = if view.is_on_hubs { room * 2 / 3 } else { room / 3 };
    let hub_lines = (hubs.len() + 1).min(share.max(room.saturating_sub(servers.len() + 1)));
    let [upper, lower] = Layout::vertical([Constraint::Length(hub_lines as u16), Constraint::Fill(1)]).areas(body);

    frame.render_widget(widgets::Paragraph::new(summary(view)), top);
    let pane =
        |titles, rows, has_focus| Pane { titles, rows, has_focus, order: view.order, is_old: view.trouble.is_some() };
    pane(["HUB", "SERVERS"], &hubs, view.is_on_hubs).draw(frame, upper, &widths, &mut view.hubs);
    pane(["SERVER", "HUB"], &servers, !view.is_on_hubs).draw(frame, lower, &widths, &mut view.servers);

    let (scroll, all, noun) =
        if view.is_on_hubs { (&view.hubs, hubs.len(), "hubs") } else { (&view.servers, servers.len(), "servers") };
    let place = format!(" {noun} {}-{} of {all}", all.min(scroll.first + 1), all.min(scroll.first + scroll.page));
    let [left, right] = Layout::horizontal([Constraint::Fill(1), Constraint::Length(place.len() as u16)]).areas(bottom);
    frame.render_widget(keys(view), left);
    frame.render_widget(place.dim(), right);
}

fn summary(View { figures, trouble, .. }: &View) -> Vec<Line<'static>> {
    let up = figures.hubs.iter().filter(|hub| !matches!(hub.state, "missing" | "silent" | "joining")).count();
    let (hubs, servers) = (count(figures.hubs.len(), "hub"), count(figures.servers.len(), "server"));
    let head = format!("{up} of {hubs} up, {servers}, as seen from {}", figures.seen_from);
    let head = match trouble {
        Some(cause) => Line::from(format!("NOT LIVE: {}", one_line(cause))).red().bold(),
        None if up < figures.hubs.len() => Line::from(head).yellow().bold(),
        None => Line::from(head).bold(),
    };
    let total = |whose: &str, traffic: &Traffic| {
        let [requests, errors] =
            [traffic.requests_per_second, traffic.errors_per_second].map(|it| or_dash(it.map(rate)));
        let (hits, p99) = (or_dash(traffic.hit_ratio.map(percent)), or_dash(traffic.p99_seconds.map(latency)));
        Line::from(format!("{whose:<11} {requests:>6} req/s {errors:>6} err/s {hits:>5} hit {p99:>7} p99"))
    };
    vec![head, total("all hubs", &figures.all_hubs), total("all servers", &figures.all_servers)]
}

fn keys(view: &View) -> Line<'static> {
    let filter = one_line(&view.filter);
    match (view.is_typing, filter.is_empty()) {
        (true, _) => Line::from(format!("/{filter}_  enter keeps  esc clears")),
        (false, false) => Line::from(format!("/{filter}  esc clears  q quit")),
        (false, true) => Line::from("q quit  ↑↓ scroll  tab switch  s sort  / filter").dim(),
    }
}

/// Both tables share them, so that their columns line up.
struct Widths {
    name: usize,
    hub: usize,
    columns: &'static [Column],
}

impl Widths {
    fn fitting(screen: usize, figures: &Figures) -> Self {
        let longest = |rows: &[Row]| rows.iter().map(|row| row.name.chars().count()).max().unwrap_or(0);
        let needed = |columns: &[Column]| {
            NAME_WIDTH + HUB_WIDTH + STATE_WIDTH + 2 + columns.iter().map(|column| column.width + 1).sum::<usize>()
        };
        let mut columns = &COLUMNS[..];
        while let [fewer @ .., _] = columns
            && needed(columns) > screen
        {
            columns = fewer;
        }
        let spare = screen.saturating_sub(needed(columns));
        let hub = longest(&figures.hubs).clamp(HUB_WIDTH, HUB_WIDTH + spare / 3);
        let name = longest(&figures.hubs).max(longest(&figures.servers));
        Self { name: name.clamp(NAME_WIDTH, NAME_WIDTH + spare - (hub - HUB_WIDTH)), hub, columns }
    }
}

struct Pane<'a> {
    titles: [&'static str; 2],
    rows: &'a Vec<&'a Row>,
    has_focus: bool,
    order: Order,
    is_old: bool,
}

impl Pane<'_> {
    fn draw(&self, frame: &mut Frame, area: Rect, widths: &Widths, scroll: &mut Scroll) {
        scroll.page = usize::from(area.height).saturating_sub(1);
        scroll.first = scroll.first.min(self.rows.len().saturating_sub(scroll.page));

        let title =
            |title: &str, order| if order == Some(self.order) { format!("▾{title}") } else { title.to_owned() };
        let header = [title(self.titles[0], Some(Order::Name)), self.titles[1].to_owned(), "STATE".to_owned()];
        let figures = widths.columns.iter().map(|column| Line::from(title(column.title, column.order)).right_aligned());
        let style = if self.has_focus { Style::new().reversed().bold() } else { Style::new().reversed().dim() };
        let header = widgets::Row::new(header.map(Line::from).into_iter().chain(figures)).style(style);

        let rows = self.rows.iter().skip(scroll.first).take(scroll.page).map(|row| {
            let second = row.hub.as_ref().map(Name::to_string).or(row.servers.map(|servers| servers.to_string()));
            let state = match row.state {
                "caching" => Line::from(row.state).green(),
                "missing" | "silent" => Line::from(row.state).red().bold(),
                _ => Line::from(row.state).yellow(),
            };
            let names =
                [shortened(&row.name, widths.name).into(), shortened(&or_dash(second), widths.hub).into(), state];
            let figures = widths.columns.iter().map(|column| Line::from(or_dash((column.text)(row))).right_aligned());
            let style = if self.is_old { Style::new().dim() } else { Style::new() };
            widgets::Row::new(names.into_iter().chain(figures)).style(style)
        });
        let all = [widths.name, widths.hub, STATE_WIDTH].into_iter().chain(widths.columns.iter().map(|it| it.width));
        frame.render_widget(Table::new(rows, all.map(|width| Constraint::Length(width as u16))).header(header), area);
    }
}

/// Names tend to differ at their ends, so the middle gives way.
fn shortened(name: &str, width: usize) -> String {
    let length = name.chars().count();
    if length <= width {
        return name.to_owned();
    }
    let head = width / 3;
    name.chars().take(head).chain(['…']).chain(name.chars().skip(length - (width - head - 1))).collect()
}

fn or_dash(text: Option<String>) -> String {
    text.unwrap_or_else(|| "-".to_owned())
}

fn rate(per_second: f64) -> String {
    if per_second > 0.0 && per_second < 9.95 { format!("{per_second:.1}") } else { number(per_second.round() as u64) }
}

fn number(number: u64) -> String {
    match number {
        0..100_000 => number.to_string(),
        100_000..10_000_000 => format!("{}k", number / 1000),
        _ => format!("{}M", number / 1_000_000),
    }
}

/// Rounded down, so that 100% means all.
fn percent(ratio: f64) -> String {
    format!("{}%", (ratio * 100.0 + 1e-9) as u32)
}

fn latency(seconds: f64) -> String {
    match (seconds * 1e6).round() {
        micros @ ..1e3 => format!("{micros}µs"),
        micros @ ..1e6 => format!("{}ms", micros / 1e3),
        _ => format!("{seconds}s"),
    }
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec_short().to_string()
}
