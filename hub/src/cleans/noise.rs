//! Notices a sender whose cleans are wide or frequent enough to cost others their hits.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::{Identity, Instant, Pattern, Warning};

/// Each sender's cleans are counted for this long, and then afresh.
const WINDOW: Duration = Duration::from_secs(10);
/// One wide clean that drops this many copies is too wide.
const WIDE_DROPPED: u64 = 500;
/// So many cleans that name no word at all, in one window, are too many whatever they drop.
const SWEEPING_CLEANS: u32 = 5;
/// An object that is cleaned this often in one window is hardly ever served from a cache.
const REPEATS: u32 = 100;
/// No sender should drop this many copies in one window.
const TOTAL_DROPPED: u64 = 100_000;

#[derive(Default)]
struct Counts {
    dropped: u64,
    sweeping: u32,
    /// The pattern that leads a majority vote, by how much, and what it has dropped while leading.
    commonest: Option<(Pattern, u32, u64)>,
    is_reported: bool,
}

/// It has an entry for each link that has sent a clean in this window, and so is bounded as the links are.
#[derive(Default)]
pub(super) struct Noise {
    senders: BTreeMap<Identity, Counts>,
    window_ends: Instant,
}

impl Noise {
    /// Counts a clean that has been run. Returns a trouble to report, once in a window for each sender.
    pub(super) fn note(&mut self, now: Instant, sender: &Identity, pattern: &Pattern, dropped: u64) -> Option<String> {
        if self.window_ends <= now {
            (self.senders, self.window_ends) = (BTreeMap::new(), now + WINDOW);
        }
        let counts = self.senders.entry(sender.clone()).or_default();
        let words = pattern.identifier().chain(pattern.requester()).flatten().count() + 2 * pattern.tags().len();
        if words == 0 && counts.sweeping == 0 {
            tracing::info!(sender = sender.to_string(), %pattern, dropped, "ran a clean for every deployment");
        }
        counts.dropped = counts.dropped.saturating_add(dropped);
        counts.sweeping += u32::from(words == 0);
        counts.commonest = match counts.commonest.take() {
            Some((same, lead, sum)) if same == *pattern => Some((same, lead + 1, sum.saturating_add(dropped))),
            Some((other, lead @ 2.., sum)) => Some((other, lead - 1, sum)),
            _ => Some((pattern.clone(), 1, dropped)),
        };
        // An operator who empties the caches once means to.
        let is_wide = words < 2 && dropped >= WIDE_DROPPED && !matches!(sender, Identity::Admin(_));
        let is_frequent =
            counts.commonest.as_ref().is_some_and(|(it, lead, sum)| it == pattern && *lead >= REPEATS && *sum >= 10);
        let seconds = WINDOW.as_secs();
        let harm = if counts.is_reported {
            return None;
        } else if is_wide {
            format!("one has dropped {dropped} copies")
        } else if counts.sweeping >= SWEEPING_CLEANS && words == 0 {
            format!("{SWEEPING_CLEANS} in {seconds} s were for every deployment")
        } else if is_frequent {
            format!("{REPEATS} in {seconds} s were for the same objects")
        } else if counts.dropped >= TOTAL_DROPPED {
            format!("they have dropped {} copies in {seconds} s", counts.dropped)
        } else {
            return None;
        };
        counts.is_reported = true;
        let example = pattern.to_string();
        Some(format!(
            "{sender} {}: {harm} ({}); narrow them, or send fewer",
            Warning::COSTLY_CLEANS,
            imip_wire::excerpt(&example)
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reports(cleans: impl Iterator<Item = (Pattern, u64)>) -> Vec<String> {
        let (mut noise, sender) = (Noise::default(), Identity::Mux("shop/db1".parse().unwrap()));
        cleans.filter_map(|(pattern, dropped)| noise.note(Instant::ZERO, &sender, &pattern, dropped)).collect()
    }

    #[test]
    fn wide_and_frequent_cleans_are_reported_once_with_their_sender() {
        let repeated = |pattern: Pattern, dropped, times| reports(std::iter::repeat_n((pattern, dropped), times));
        for found in [
            repeated(Pattern::from_key("Item"), 900, 2),
            repeated(Pattern::everything(), 0, 9),
            repeated(Pattern::from_key("Item 1"), 1, 300),
        ] {
            assert!(matches!(&found[..], [only] if only.contains("shop/db1")), "{found:?}");
        }
    }

    #[test]
    fn many_narrow_cleans_are_not() {
        assert_eq!(reports((0..10_000).map(|item| (Pattern::from_key(&format!("Item {item}")), 3))), [""; 0]);
    }
}
