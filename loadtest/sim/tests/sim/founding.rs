//! Rule 6: when a hub may found a cluster, and how two clusters become one.

use imip_sim::{Answer, NodeId, Obstacle, Question};
use imip_wire::Kind;
use imip_wire::control::{MoveServer, NotCaching};

use crate::stage::{PAGE, Stage, scenario, secs};

fn restart_without_state(s: &mut Stage, hub: NodeId, peers: &[NodeId], expect_hubs: Option<u32>) {
    s.lose_state(hub);
    s.set_peers(hub, peers);
    s.configure_hub(hub, |config| config.expect_hubs = expect_hubs);
    s.start(hub);
}

/// Starts hubs that are a cluster of their own.
fn second_cluster<const N: usize>(s: &mut Stage) -> [NodeId; N] {
    let hubs = s.add_hubs(N).unwrap();
    s.pass(3.0);
    hubs.try_into().unwrap()
}

/// Starts a hub that has a peer in each cluster, and so makes them meet.
fn introduce(s: &mut Stage, one: NodeId, other: NodeId) -> NodeId {
    s.add_hub(&[one, other]).unwrap()
}

#[test]
fn a_hub_that_finds_only_itself_waits_for_those_that_know_it() {
    scenario(|s, [a, b, _]| {
        s.warm(&[b]);
        s.split_off(&[a]);
        s.crash(a.mux);
        let vic = s.vic;
        s.crash(vic);
        restart_without_state(s, a.hub, &[a.hub], None);
        s.pass(4.0);
        let answer = s.command(a.hub, Question::clean(PAGE));
        s.read(b);
        s.check().unwrap();
        assert!(matches!(answer, Answer::Unreached(_)) && s.warns_of(a.hub, "leads only to this hub"));
        s.start(a.mux);
        s.start(vic);
        s.recover_and_read(&[a, b]);
        assert!(!s.warns_of(a.hub, "founding"));
    });
}

#[test]
fn a_hub_that_finds_only_itself_founds_late_and_says_so() {
    scenario(|s, [a]| {
        restart_without_state(s, a.hub, &[a.hub], None);
        s.pass(5.5);
        assert_eq!(s.not_caching(a.hub), Some(NotCaching::Joining));
        s.pass(1.5);
        assert!(s.not_caching(a.hub).is_none() && s.warns_of(a.hub, "--expect-hubs 1"));

        s.pass(2.0);
        restart_without_state(s, a.hub, &[a.hub], Some(1));
        s.pass(0.1);
        assert!(s.not_caching(a.hub).is_none() && !s.warns_of(a.hub, "founding"));
    });
}

#[test]
fn a_hub_that_expects_others_founds_nothing_however_long_it_is_alone() {
    for has_peer in [false, true] {
        scenario(|s, [a, b, _]| {
            s.warm(&[b]);
            s.split_off(&[a]);
            restart_without_state(s, a.hub, has_peer.then_some(a.hub).as_slice(), Some(3));
            s.pass(30.0);
            let answer = s.try_clean(a);
            s.read(b);
            s.check().unwrap();
            assert!(matches!(answer, Answer::Unreached(_)) && s.warns_of(a.hub, "1 of the 3 in --expect-hubs"));
            s.recover_and_read(&[a, b]);
        });
    }
}

#[test]
fn a_hub_whose_muxes_know_other_hubs_founds_nothing_until_those_are_forgotten() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.split_off(&[a]);
        restart_without_state(s, a.hub, &[a.hub], None);
        s.pass(15.0);
        let answer = s.try_clean(a);
        s.read(b);
        s.check().unwrap();
        assert!(matches!(answer, Answer::Unreached(_)) && s.warns_of(a.hub, "waiting for h2="));

        s.crash(b.hub);
        s.crash(b.mux);
        assert_eq!(s.forget(a.hub, b.hub), Answer::Done(None));
        s.pass(0.1);
        s.clean(a);
        assert!(!String::from_utf8_lossy(s.state_file(a.mux).as_ref().unwrap()).contains("h2"));
    });
}

#[test]
fn a_mux_leads_a_lone_hub_to_the_cluster() {
    scenario(|s, [a, _]| {
        let [lone] = second_cluster(s);
        assert_eq!(s.reconnect(a.hub, a.mux, lone), Answer::Done(None));
        s.settle().unwrap();
        assert_eq!(s.status(lone).unwrap().hubs_known, 3);
    });
}

#[test]
fn a_name_that_led_only_to_the_hub_itself_or_to_one_neighbour_is_dialled_again() {
    scenario(|s, [a]| {
        let [lone, left, right] = [(); 3].map(|()| s.plan_hub().unwrap());
        for (hub, answer) in [(lone, lone), (left, right), (right, left)] {
            s.configure_hub(hub, |config| config.peers = vec!["hubs.test:2345".parse().unwrap()]);
            s.set_dns_answer(hub, answer);
            s.start(hub);
        }
        s.pass(60.0);
        assert_eq!([lone, left].map(|hub| s.not_caching(hub)), [None; 2]);
        [lone, left].into_iter().for_each(|hub| s.set_dns_answer(hub, a.hub));
        s.pass(11.0);
        assert_eq!(s.status(a.hub).unwrap().hubs_known, 4);
        s.settle().unwrap();
    });
}

#[test]
fn clusters_that_merge_drop_what_the_other_had_cleaned() {
    scenario(|s, [a, b]| {
        s.warm(&[a, b]);
        let [other] = second_cluster(s);
        assert_eq!(s.command(other, Question::clean(PAGE)), Answer::Confirmed);
        // The other cluster meets a third first, so that the first never sees it as admitted.
        let [third] = second_cluster(s);
        s.set_disk_failing(third, true);
        introduce(s, other, third);
        s.pass(0.5);
        introduce(s, a.hub, other);
        s.pass(0.5);
        s.read(b);
        s.set_disk_failing(third, false);
        s.recover_and_read(&[a, b]);
        assert!(!s.warns_of(a.hub, "state is gone"));
    });
}

#[test]
fn a_merged_cluster_confirms_nothing_while_some_hubs_still_lease_each_other_by_the_old_count() {
    scenario(|s, [a, b, c]| {
        let others: [NodeId; 5] = second_cluster(s);
        s.split_off(&[c]);
        s.mend(&[c.hub], &[b.hub]);
        s.cut(&[b.hub], &[a.hub]);
        s.cut(&[b.hub], &others);
        s.warm(&[b]);
        let bridge = introduce(s, a.hub, others[0]);
        s.cut(&[bridge], &[b.hub, c.hub]);
        s.pass(8.0);
        let answer = s.command(others[0], Question::clean(PAGE));
        s.read(b);
        s.check().unwrap();
        assert!(matches!(answer, Answer::Unreached(_)));
        s.recover_and_read(&[a, b, c]);
    });
}

#[test]
fn a_cache_that_a_mux_carries_over_during_a_merge_is_emptied() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        let [other, slow, third] = second_cluster(s);
        assert_eq!(s.command(other, Question::clean(PAGE)), Answer::Confirmed);
        // The second hub hears of the merge only after its mux has left it.
        s.cut(&[b.hub], &[a.hub, other, slow, third]);
        let bridge = introduce(s, a.hub, other);
        s.cut(&[b.hub], &[bridge]);
        s.pass(0.1);
        let (hello, admin) = (Obstacle::StallAt(Kind::HelloMux), s.add_admin(b.hub).unwrap());
        s.obstruct(b.mux, other, hello.clone());
        let order = MoveServer { server: s.name(b.mux).parse().unwrap(), to: s.address(other), relays: None };
        s.ask(admin, Question::command(&order));
        s.pass(0.02);
        s.cut(&[b.hub], &[b.mux]);
        // The mux arrives while one disk holds the merge up, when nothing else would empty its cache any more.
        s.set_disk_failing(slow, true);
        for new_link in [a.hub, b.hub, bridge] {
            s.obstruct(new_link, other, Obstacle::StallAt(Kind::LeaseGrant));
        }
        s.mend(&[b.hub], &[a.hub, other, slow, third, bridge]);
        s.pass(0.1);
        s.clear(b.mux, other, &hello);
        s.set_disk_failing(slow, false);
        assert!(s.run_until(secs(5.0), |world| world.status(other).unwrap().not_caching.is_none()));
        s.pass(0.02);
        s.read(b);
    });
}

#[test]
fn a_merge_does_not_wait_for_a_peer_that_is_gone() {
    scenario(|s, [a]| {
        let gone = s.plan_hub().unwrap();
        s.set_peers(a.hub, &[gone]);
        s.restart(a.hub);
        let [other] = second_cluster(s);
        introduce(s, a.hub, other);
        s.settle().unwrap();
    });
}
