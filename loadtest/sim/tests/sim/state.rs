//! What the daemons keep on disk.

use imip_sim::{NodeId, Question};
use imip_wire::Code;
use imip_wire::state::StateError;

use crate::stage::{PAGE, Stage, scenario, secs};

// Files that a release has written must open for ever, so these two are never edited.
const HUB_V1: &str = include_str!("fixtures/hub-v1.json");
const MUX_V1: &str = include_str!("fixtures/mux-v1.json");

fn start_from(s: &mut Stage, daemon: NodeId, file: &str) -> Result<(), StateError> {
    s.crash(daemon);
    *s.state_file(daemon) = Some(file.into());
    s.try_start(daemon)
}

#[test]
fn a_hubs_state_file_of_version_1_opens() {
    scenario(|s, [a]| {
        start_from(s, a.hub, HUB_V1).unwrap();
        let hubs = s.topology(a.hub).unwrap().hubs.into_iter();
        let hubs: Vec<_> = hubs.skip(1).map(|hub| format!("{} {} {}", hub.name, hub.membership, hub.address)).collect();
        assert_eq!(hubs, ["h2 admitted h2.example:2345", "h3 joining [::1]:2345"]);
        assert_eq!(s.status(a.hub).unwrap().queues.unconfirmed_cleans, 1);
    });
}

#[test]
fn a_muxs_state_file_of_version_1_opens_and_its_clean_is_run() {
    scenario(|s, [a]| {
        s.warm(&[a]);
        start_from(s, a.mux, MUX_V1).unwrap();
        s.settle().unwrap();
        assert_eq!(s.read(a).hit(), None);
    });
}

#[test]
fn a_damaged_foreign_or_newer_state_file_is_refused_and_left_alone() {
    scenario(|s, [a]| {
        for (daemon, own, foreign) in [(a.hub, HUB_V1, MUX_V1), (a.mux, MUX_V1, HUB_V1)] {
            for damaged in ["", "{}", "\0\0\0\0", &own[..own.len() / 2], &own.replace("\"hubs\"", "\"nubs\"")] {
                assert!(matches!(start_from(s, daemon, damaged), Err(StateError::Damaged(_))), "{damaged:?}");
            }
            assert!(matches!(start_from(s, daemon, foreign), Err(StateError::Owner(_))));
            let newer = own.replace("\"version\": 1", "\"version\": 2");
            assert_eq!(start_from(s, daemon, &newer), Err(StateError::Version(2)));
            assert_eq!(*s.state_file(daemon), Some(newer.into()));
        }
    });
}

#[test]
fn a_mux_without_a_hub_keeps_its_cleans_even_over_a_crash() {
    for crashes in [false, true] {
        scenario(|s, [a, b]| {
            s.warm(&[a]);
            s.isolate(b.mux);
            s.pass(3.0);
            assert_eq!(s.call(b.mid, Question::clean(PAGE).within(secs(0.5))).code(), Some(Code::NO_HUB));
            if crashes {
                s.restart(b.mux);
            }
            s.heal();
            s.settle().unwrap();
            assert_eq!(s.read(a).hit(), None);
        });
    }
}

#[test]
fn a_stopping_mux_takes_its_unsent_cleans_to_its_next_start() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.isolate(b.mux);
        let clean = s.begin_clean(b);
        s.stop(b.mux);
        assert_eq!(s.wait(clean).code(), Some(Code::NO_HUB));
        s.start(b.mux);
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_restart_with_a_shorter_lease_still_waits_out_the_longer() {
    scenario(|s, [a]| {
        s.warm(&[a]);
        s.isolate(a.mux);
        s.configure_hub(a.hub, |config| config.lease = secs(0.4));
        s.restart(a.hub);
        s.command(a.hub, Question::clean(PAGE));
        s.read(a);
    });
}
