//! What the operator has chosen to look at, and the keys that change it.

use std::ops::ControlFlow;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::figures::{Figures, Row};

const MAX_FILTER_CHARS: usize = 64;

pub(super) struct View {
    pub(super) figures: Figures,
    /// Why the figures are old.
    pub(super) trouble: Option<String>,
    pub(super) order: Order,
    pub(super) filter: String,
    /// Keys go into the filter.
    pub(super) is_typing: bool,
    /// The keys scroll the hubs, not the servers.
    pub(super) is_on_hubs: bool,
    pub(super) hubs: Scroll,
    pub(super) servers: Scroll,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Requests,
    Errors,
    Hits,
    Latency,
    Name,
}

/// Drawing keeps it within the rows, since only that knows the height.
#[derive(Default)]
pub(super) struct Scroll {
    pub(super) first: usize,
    pub(super) page: usize,
}

impl View {
    pub(super) fn new(figures: Figures) -> Self {
        Self {
            figures,
            trouble: None,
            order: Order::Requests,
            filter: String::new(),
            is_typing: false,
            is_on_hubs: false,
            hubs: Scroll::default(),
            servers: Scroll::default(),
        }
    }

    pub(super) fn update(&mut self, figures: Figures) {
        (self.figures, self.trouble) = (figures, None);
    }

    /// Breaks on a key that quits.
    pub(super) fn press(&mut self, key: KeyEvent) -> ControlFlow<()> {
        let scroll = if self.is_on_hubs { &mut self.hubs } else { &mut self.servers };
        match key.code {
            KeyCode::Char('c' | 'd') if key.modifiers.contains(KeyModifiers::CONTROL) => return ControlFlow::Break(()),
            KeyCode::Char(c) if self.is_typing => {
                self.filter.extend(Some(c).filter(|_| self.filter.chars().count() < MAX_FILTER_CHARS));
            }
            KeyCode::Backspace if self.is_typing => drop(self.filter.pop()),
            KeyCode::Enter => self.is_typing = false,
            KeyCode::Esc => (self.is_typing, self.filter) = (false, String::new()),
            KeyCode::Char('q') => return ControlFlow::Break(()),
            KeyCode::Char('/') => self.is_typing = true,
            KeyCode::Char('s') => self.order = self.order.next(),
            KeyCode::Tab | KeyCode::BackTab => self.is_on_hubs = !self.is_on_hubs,
            KeyCode::Down | KeyCode::Char('j') => scroll.first = scroll.first.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => scroll.first = scroll.first.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => scroll.first = scroll.first.saturating_add(scroll.page),
            KeyCode::PageUp => scroll.first = scroll.first.saturating_sub(scroll.page),
            KeyCode::Home | KeyCode::Char('g') => scroll.first = 0,
            KeyCode::End | KeyCode::Char('G') => scroll.first = usize::MAX,
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

impl Order {
    fn next(self) -> Self {
        match self {
            Self::Requests => Self::Errors,
            Self::Errors => Self::Hits,
            Self::Hits => Self::Latency,
            Self::Latency => Self::Name,
            Self::Name => Self::Requests,
        }
    }

    /// The rows that hold `filter`. Nodes in trouble come first, so that they are seen among thousands.
    pub(super) fn arrange<'a>(self, rows: &'a [Row], filter: &str) -> Vec<&'a Row> {
        let filter = filter.to_lowercase();
        let is_wanted = |row: &&Row| {
            let hub = row.hub.as_ref().map_or("", |hub| hub.as_str());
            [&row.name, hub, row.state].iter().any(|text| text.to_lowercase().contains(&filter))
        };
        let rank = |row: &Row| match self {
            Self::Requests => row.traffic.requests_per_second,
            Self::Errors => row.traffic.errors_per_second,
            Self::Hits => row.traffic.hit_ratio.map(|ratio| 1.0 - ratio),
            Self::Latency => row.traffic.p99_seconds,
            Self::Name => None,
        };
        let mut rows: Vec<_> = rows.iter().filter(is_wanted).collect();
        let is_well = |row: &Row| matches!(row.state, "caching" | "spec_only");
        // Stable, and the rows come in the order of their names.
        rows.sort_by(|a, b| {
            is_well(a).cmp(&is_well(b)).then(rank(b).unwrap_or(-1.0).total_cmp(&rank(a).unwrap_or(-1.0)))
        });
        rows
    }
}
