use imip_wire::report::Outcome;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::*;

fn count(survey: &mut Survey, node: &str, outcome: Outcome, requests: u32, micros: u64) {
    let tally = &mut survey.status_mut(node).tally;
    (0..requests).for_each(|_| tally.count_request(outcome, Duration::from_micros(micros)));
}

/// Two surveys, two seconds apart.
fn surveys(hubs: usize, servers: &[impl AsRef<str>]) -> (Survey, Survey) {
    let mut after = Survey::example(hubs, servers);
    after.statuses.values_mut().flatten().for_each(|status| status.uptime += 2.0);
    (Survey::example(hubs, servers), after)
}

fn large() -> View {
    let (before, mut after) = surveys(50, &(0..2000).map(|index| format!("vic/s{index:04}")).collect::<Vec<_>>());
    after.lose_hub("h37");
    count(&mut after, "vic/s1234", Outcome::Hit, 10, 50);
    View::new(Figures::between(Some(&before), &after))
}

fn screen(view: &mut View, width: u16, height: u16) -> Vec<String> {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen::draw(frame, view)).unwrap();
    let buffer = terminal.backend().buffer();
    (0..height).map(|y| (0..width).map(|x| buffer[(x, y)].symbol()).collect::<String>().trim_end().to_owned()).collect()
}

fn press(view: &mut View, keys: impl IntoIterator<Item = KeyCode>) {
    keys.into_iter().for_each(|key| assert!(view.press(key.into()).is_continue()));
}

#[test]
fn a_small_cluster_fits_eighty_columns() {
    let (mut before, mut after) = surveys(3, &["vic/adm1", "snc/a-rather-long-name-01", "tas/web1"]);
    count(&mut before, "vic/adm1", Outcome::Hit, 500, 20_000);
    count(&mut after, "vic/adm1", Outcome::Hit, 500, 20_000);
    count(&mut after, "vic/adm1", Outcome::Hit, 180, 50);
    count(&mut after, "vic/adm1", Outcome::Fetched, 20, 2_000);
    count(&mut after, "h1", Outcome::Fetched, 20, 900);
    count(&mut after, "h1", Outcome::TimedOut, 1, 30_000_500);
    after.status_mut("vic/adm1").cache_bytes = 3 << 20;
    after.lose_hub("h3");
    after.statuses.insert("tas/web1".parse().unwrap(), Err(Code::TIMED_OUT.because("no answer")));
    let wanted = "\
2 of 3 hubs up, 3 servers, as seen from h1
all hubs        11 req/s    0.5 err/s    0% hit     30s p99
all servers    100 req/s      0 err/s   90% hit   2.5ms p99
HUB              SERVERS STATE     ▾REQ/S  ERR/S  HIT    P99   CACHE  WAIT  MIDS
h3               1       missing        -      -    -      -       -     -     1
h1               1       caching       11    0.5   0%    30s      0B     0     1
h2               1       caching        0      0    -      -      0B     0     1
SERVER           HUB     STATE     ▾REQ/S  ERR/S  HIT    P99   CACHE  WAIT  MIDS
tas/web1         h3      silent         -      -    -      -       -     -     1
vic/adm1         h1      caching      100      0  90%  2.5ms    3.0M     0     1
snc/a…ng-name-01 h2      caching        0      0    -      -      0B     0     1

q quit  ↑↓ scroll  tab switch  s sort  / filter                 servers 1-3 of 3";
    assert_eq!(screen(&mut View::new(Figures::between(Some(&before), &after)), 80, 13).join("\n"), wanted);
}

#[test]
fn a_node_that_has_restarted_is_counted_from_its_start() {
    let (mut before, mut after) = surveys(1, &["vic/adm1"]);
    count(&mut before, "h1", Outcome::Hit, 1000, 50);
    count(&mut after, "h1", Outcome::Hit, 10, 50);
    after.status_mut("h1").uptime = 0.5;
    assert_eq!(Figures::between(Some(&before), &after).hubs[0].traffic.requests_per_second, Some(20.0));
    assert_eq!(Figures::between(None, &after).hubs[0].traffic.requests_per_second, None);
}

#[test]
fn a_slow_survey_earns_a_rest_unless_it_waited_for_a_silent_hub_which_is_not_up() {
    let (mut survey, second) = (Survey::example(3, &["vic/adm1"]), Duration::from_secs(1));
    assert_eq!(rest_after(&survey, second / 10, second), second * 9 / 10);
    assert_eq!(rest_after(&survey, second * 3, second), LONGEST_REST);
    for code in [Code::TIMED_OUT, Code::LOST] {
        survey.statuses.insert("h3".parse().unwrap(), Err(code.because("no answer")));
        assert_eq!(rest_after(&survey, second * 3, second), second);
    }
    assert!(screen(&mut View::new(Figures::between(None, &survey)), 80, 24)[0].starts_with("2 of 3 hubs up"));
}

#[test]
fn among_thousands_the_missing_and_the_busy_are_on_the_first_screen() {
    let lines = screen(&mut large(), 80, 24);
    assert_eq!(lines[0], "49 of 50 hubs up, 2000 servers, as seen from h1");
    assert!(lines[4].starts_with("h37") && lines[10].starts_with("vic/s1234"), "{lines:#?}");
    assert!(lines[23].ends_with("servers 1-13 of 2000"), "{lines:#?}");
}

#[test]
fn every_row_can_be_reached_by_scrolling_or_by_filter() {
    let mut view = large();
    press(&mut view, [KeyCode::End, KeyCode::Down]);
    assert!(screen(&mut view, 80, 24)[22].starts_with("vic/s1999"));
    press(&mut view, [KeyCode::PageUp]);
    assert!(screen(&mut view, 80, 24)[23].ends_with("servers 1975-1987 of 2000"));
    press(&mut view, [KeyCode::Tab, KeyCode::End]);
    assert!(screen(&mut view, 80, 24)[23].ends_with("hubs 39-50 of 50"));

    press(&mut view, "/S0777".chars().map(KeyCode::Char).chain([KeyCode::Enter]));
    assert!(screen(&mut view, 80, 24)[5].starts_with("vic/s0777"));
}

#[test]
fn q_quits_unless_it_is_typed_into_the_filter_and_ctrl_c_always_does() {
    let mut view = large();
    assert!(view.press(KeyCode::Char('q').into()).is_break());
    press(&mut view, "/q".chars().map(KeyCode::Char));
    assert!(view.press(KeyEvent::new(KeyCode::Char('c'), KeyModifiers::CONTROL)).is_break());
}

#[test]
fn old_figures_are_marked_until_new_ones_come() {
    let mut view = large();
    view.trouble = Some("lost the hub\x1b[2J".to_owned());
    assert_eq!(screen(&mut view, 80, 24)[0], r"NOT LIVE: lost the hub\u{1b}[2J");
    view.update(large().figures);
    assert!(screen(&mut view, 80, 24)[0].starts_with("49 of 50"));
}

#[test]
fn any_size_can_be_drawn_and_a_narrow_screen_keeps_the_rates() {
    let mut view = large();
    for (width, height) in [(0, 0), (1, 1), (5, 3), (20, 5), (33, 6), (80, 2), (300, 100)] {
        assert_eq!(screen(&mut view, width, height).len(), usize::from(height));
    }
    assert_eq!(screen(&mut view, 52, 24)[3], "HUB            SERVERS STATE     ▾REQ/S  ERR/S  HIT");
}
