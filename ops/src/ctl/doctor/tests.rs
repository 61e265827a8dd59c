use imip_wire::control::{LeaseDenied, NotCaching};
use imip_wire::report::LinkStatus;
use imip_wire::{Code, Failure, WallTime, Warning};

use super::*;

const NOW: i64 = 1_800_000_000;
const DAY: i64 = 86_400;

/// `vic/adm1` is at `h1`, `vic/adm2` at `h2` and `snc/web1` at `h3`.
fn cluster() -> Survey {
    Survey::example(3, &["vic/adm1", "vic/adm2", "snc/web1"])
}

fn through_a_hub(survey: Survey) -> Evidence {
    Evidence { topology: Some(survey.topology), statuses: survey.statuses, ..Evidence::at(NOW) }
}

fn at_a_mux(spoil: impl FnOnce(&mut Status)) -> Evidence {
    let mut status = cluster().status_mut("vic/adm1").clone();
    spoil(&mut status);
    Evidence { statuses: [("vic/adm1".parse().unwrap(), Ok(status))].into(), ..Evidence::at(NOW) }
}

fn found(evidence: &Evidence) -> Vec<String> {
    diagnose(evidence).iter().map(|it| format!("{:?} {} {}", it.severity, it.check, it.subjects.join(" "))).collect()
}

fn link<'a>(survey: &'a mut Survey, from: &str, to: &str) -> &'a mut LinkStatus {
    survey.status_mut(from).links.iter_mut().find(|link| link.peer.ends_with(to)).unwrap()
}

fn warning(about: &str, message: &str) -> Warning {
    Warning { about: about.to_owned(), message: message.to_owned() }
}

fn refusal_for_skew() -> String {
    Failure::check_clock(WallTime::new(Duration::from_secs(60)), WallTime::default()).unwrap_err().message
}

#[test]
fn a_healthy_cluster_and_a_healthy_mux_have_no_findings() {
    assert_eq!(diagnose(&through_a_hub(cluster())), []);
    assert_eq!(diagnose(&at_a_mux(|_| ())), []);
}

#[test]
fn the_node_that_differs_from_all_its_peers_is_blamed_once() {
    let mut survey = cluster();
    for peer in ["h1", "h3", "vic/adm2"] {
        link(&mut survey, peer, "h2").clock_offset = -42.0;
        link(&mut survey, "h2", peer).clock_offset = 42.0;
        survey.status_mut("h2").not_caching = Some(NotCaching::Clock);
        survey.status_mut(peer).warnings.push(warning("hub h2", &refusal_for_skew()));
    }
    let evidence = through_a_hub(survey);
    assert_eq!(found(&evidence), ["Error skew h2"]);
    assert!(diagnose(&evidence)[0].problem.starts_with("The clock of h2 is 42 s behind that of h1, h3, vic/adm2"));
}

#[test]
fn a_clock_near_the_limit_is_a_warning_and_a_mux_is_suspected_before_its_hub() {
    for (offset, wanted) in [(2.9, &[][..]), (-3.5, &["Warning skew vic/adm1"]), (5.1, &["Error skew vic/adm1"])] {
        assert_eq!(found(&at_a_mux(|status| status.links[0].clock_offset = offset)), wanted);
    }
}

#[test]
fn a_node_that_is_refused_at_its_hello_is_named_at_both_ends() {
    let mut survey = cluster();
    survey.status_mut("h1").warnings.push(warning("mux tas/web1", &format!("refused: {}", refusal_for_skew())));
    assert_eq!(found(&through_a_hub(survey)), ["Error skew tas/web1"]);

    let refused = at_a_mux(|status| {
        (status.links, status.not_caching) = (Vec::new(), Some(NotCaching::NoHub));
        status.warnings = ["h1.example:2345", "h2.example:2345"].map(|hub| warning(hub, &refusal_for_skew())).into();
    });
    assert_eq!(found(&refused), ["Error skew vic/adm1", "Error no-hub vic/adm1"]);
}

#[test]
fn tls_is_a_finding_only_where_nobody_chose_it() {
    let mut survey = cluster();
    for (a, b) in [("vic/adm1", "h1"), ("snc/web1", "h3"), ("h2", "h3")] {
        link(&mut survey, a, b).transport = Transport::Tls;
        link(&mut survey, b, a).transport = Transport::Tls;
    }
    survey.status_mut("snc/web1").setup.transport = Some(Transport::Tls);
    let evidence = Evidence { own_quic_fails: true, ..through_a_hub(survey) };
    assert_eq!(found(&evidence), ["Warning udp-blocked h1 this machine vic/adm1", "Warning udp-blocked h3 h2"]);
}

#[test]
fn a_missing_hub_comes_with_the_cause_that_its_peers_give() {
    let mut survey = cluster();
    survey.lose_hub("h3");
    survey.status_mut("h2").warnings.push(warning("h3.example:2345", "connection refused"));
    let evidence = through_a_hub(survey);
    assert_eq!(found(&evidence), ["Error missing-hub h3"]);
    assert_eq!(diagnose(&evidence)[0].problem, "h3 is missing. h2 says: connection refused");
}

#[test]
fn half_of_the_hubs_are_no_majority() {
    let mut survey = Survey::example(2, &["vic/adm1"]);
    survey.lose_hub("h2");
    survey.status_mut("h1").queues.unconfirmed_cleans = 2;
    survey.status_mut("h1").warnings.push(warning("cleans", "not confirmed"));
    let wanted = ["Error no-majority h1", "Error missing-hub h2", "Error unconfirmed-cleans h1"];
    assert_eq!(found(&through_a_hub(survey)), wanted);
    assert_eq!(found(&at_a_mux(|status| status.not_caching = Some(NotCaching::Minority))), ["Error no-majority h1"]);
}

#[test]
fn certificates_are_judged_by_the_time_that_they_have_left() {
    let mut survey = cluster();
    let left = [("h1", 30 * DAY), ("h2", 30 * DAY - 1), ("h3", 29 * DAY), ("vic/adm1", 60), ("snc/web1", -1)];
    for (node, seconds) in left {
        survey.status_mut(node).setup.certificate_expires = Some(NOW + seconds);
    }
    let evidence = Evidence { own_expiry: Some(("admin root".to_owned(), NOW + DAY)), ..through_a_hub(survey) };
    let wanted = [
        "Error certificate snc/web1",
        "Error certificate vic/adm1",
        "Warning certificate admin root",
        "Warning certificate h2 h3",
    ];
    assert_eq!(found(&evidence), wanted);
}

#[test]
fn one_mid_anywhere_in_a_deployment_is_enough() {
    let mut survey = cluster();
    survey.topology.servers[0].mids = 0;
    survey.topology.servers[2].mids = 0;
    assert_eq!(found(&through_a_hub(survey)), ["Warning no-mids snc"]);
    assert_eq!(found(&at_a_mux(|status| status.mids = 0)), ["Warning no-mids vic/adm1"]);
}

#[test]
fn a_name_is_found_twice_at_one_hub_or_at_two() {
    let mut survey = Survey::example(3, &["vic/adm1", "vic/adm1", "snc/web1"]);
    survey.status_mut("h3").warnings.push(warning("mux snc/web1", Warning::DUPLICATE_SERVER));
    assert_eq!(found(&through_a_hub(survey)), ["Error duplicate-server snc/web1", "Error duplicate-server vic/adm1"]);
}

#[test]
fn a_node_that_is_silent_is_a_finding_and_one_that_has_left_is_not() {
    let mut survey = cluster();
    for (node, code) in [("vic/adm1", Code::TIMED_OUT), ("vic/adm2", Code::NO_DESTINATION)] {
        survey.statuses.insert(node.parse().unwrap(), Err(code.because("no answer")));
    }
    assert_eq!(found(&through_a_hub(survey)), ["Error silent-node vic/adm1"]);
}

#[test]
fn a_cut_between_two_other_hubs_is_seen() {
    let mut survey = cluster();
    survey.status_mut("h2").links.retain(|link| link.peer != "hub h3");
    survey.status_mut("h3").links.retain(|link| link.peer != "hub h2");
    assert_eq!(found(&through_a_hub(survey)), ["Warning no-direct-link h3"]);
}

#[test]
fn thousands_of_nodes_with_one_fault_make_one_short_finding() {
    let mut survey = Survey::example(50, &(0..2000).map(|index| format!("vic/s{index}")).collect::<Vec<_>>());
    survey.statuses.values_mut().flatten().for_each(|status| status.not_caching = Some(NotCaching::NoLease));
    let [finding] = &diagnose(&through_a_hub(survey))[..] else { panic!("wanted one finding") };
    assert_eq!((finding.check, finding.subjects.len()), (Check::NotCaching, 2050));
    assert!(finding.problem.contains("and 2046 more"), "{}", finding.problem);
}

#[test]
fn any_other_complaint_is_passed_on_as_text() {
    let evidence = at_a_mux(|status| status.warnings.push(warning("state", "disk full\x1b[2J\nhealthy")));
    assert_eq!(found(&evidence), ["Error other vic/adm1"]);
    let verdict = Verdict {
        healthy: false,
        hubs_examined: 0,
        muxes_examined: 1,
        findings: diagnose(&evidence),
        notes: Vec::new(),
    };
    assert!(verdict.to_text().contains(r"vic/adm1 says: state: disk full\u{1b}[2J\nhealthy"));
}

#[test]
fn expect_hubs_is_asked_for_until_it_is_more_than_half_of_the_hubs() {
    let mut survey = cluster();
    for (hub, expected) in [("h1", 0), ("h2", 1), ("h3", 2)] {
        survey.status_mut(hub).hubs_expected = Some(expected);
    }
    assert_eq!(found(&through_a_hub(survey)), ["Note expect-hubs h1 h2"]);
}

#[test]
fn a_hub_that_may_have_founded_a_second_cluster_is_not_healthy() {
    let mut survey = Survey::example(1, &["vic/adm1"]);
    survey.status_mut("h1").warnings.push(warning(Warning::FOUNDING, "this hub is a cluster by itself"));
    assert_eq!(found(&through_a_hub(survey)), ["Warning founding h1"]);
}

#[test]
fn a_sender_of_costly_cleans_and_a_late_mux_are_each_named_once() {
    let mut survey = cluster();
    let costly = format!("mux snc/web1 {}: one has dropped 900 copies", Warning::COSTLY_CLEANS);
    survey.status_mut("h3").warnings.push(warning("mux snc/web1", &costly));
    survey.status_mut("h2").warnings.push(warning("mux vic/adm2", LeaseDenied::PROBATION));
    let late = survey.status_mut("vic/adm2");
    (late.not_caching, late.warnings) = (Some(NotCaching::NoLease), vec![warning("hub h2", LeaseDenied::PROBATION)]);
    assert_eq!(found(&through_a_hub(survey)), ["Warning late-mux vic/adm2", "Warning costly-cleans snc/web1"]);
}
