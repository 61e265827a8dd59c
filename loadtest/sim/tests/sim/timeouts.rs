//! Orders that are held up, and mids that never answer.

use imip_sim::{Manner, Obstacle, Question};
use imip_wire::{Code, Kind, Lane};

use crate::stage::{scenario, secs};

#[test]
fn an_order_that_is_held_up_on_any_link_is_not_begun_after_its_timeout() {
    for hop in 0..3 {
        scenario(|s, [a, b]| {
            let path = [b.mux, b.hub, a.hub, s.vic];
            s.obstruct(path[hop], path[hop + 1], Obstacle::Stall(Lane::Small));
            let order = s.ask(b.mid, Question::order().within(secs(1.0)));
            assert_eq!(s.wait(order).code(), Some(Code::TIMED_OUT));
            s.pass(2.0);
            s.heal();
            s.pass(0.1);
            assert_eq!(s.history().works_for(order).count(), 0);
        });
    }
}

#[test]
fn an_order_waits_until_the_clock_at_the_end_of_a_new_link_is_known() {
    for is_to_the_server in [false, true] {
        scenario(|s, [a]| {
            let (from, to) = if is_to_the_server { (a.hub, s.vic) } else { (a.mux, a.hub) };
            let with_the_clock = if is_to_the_server { Kind::LeaseAsk } else { Kind::LeaseGrant };
            s.close_links(from, to);
            s.obstruct(to, from, Obstacle::StallAt(with_the_clock));
            s.obstruct(from, to, Obstacle::Stall(Lane::Small));
            s.pass(0.5);
            s.ask(a.mid, Question::order().within(secs(0.3)));
            s.pass(1.5);
            s.heal();
            s.pass(0.1);
        });
    }
}

#[test]
fn a_server_that_only_times_out_is_passed_over_until_it_is_the_last() {
    scenario(|s, [_, b]| {
        let mux = s.add_mux("vic/adm2", &[b.hub]).unwrap();
        let hung = s.add_mid(mux, Manner { hang_percent: 100, ..Manner::origin() });
        s.settle().unwrap();
        let timeouts = (0..20).filter(|_| {
            let answer = s.call(b.mid, Question::order().within(secs(0.3)));
            s.pass(0.2);
            !answer.is_response()
        });
        assert_eq!(timeouts.count(), 2);

        let origin = s.origin;
        s.crash(origin);
        s.change_manner(hung, |manner| manner.hang_percent = 0);
        s.pass(0.1);
        assert!(s.call(b.mid, Question::order()).is_response());
    });
}

#[test]
fn a_mid_that_only_times_out_is_passed_over() {
    scenario(|s, [a]| {
        let vic = s.vic;
        s.add_mid(vic, Manner { hang_percent: 100, ..Manner::origin() });
        s.pass(0.1);
        let answers = [(); 20].map(|()| {
            let read = s.novelty().within(secs(0.2));
            let answer = s.call(a.mid, read);
            s.pass(0.05);
            answer
        });
        assert_eq!(answers.iter().filter(|answer| !answer.is_response()).count(), 2);
    });
}
