//! Rule 6: known hubs are kept on disk, and change only in step.

use imip_sim::{Answer, Question};
use imip_wire::Code;
use imip_wire::control::NotCaching;

use crate::stage::{PAGE, scenario, secs};

#[test]
fn new_hubs_that_join_through_a_cut_off_hub_do_not_make_it_a_majority() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a, b]);
        s.split_off(&[a]);
        let new = [(); 2].map(|()| s.add_hub(&[a.hub]).unwrap());
        s.cut(&new, &[b.hub, c.hub, b.mux, c.mux]);
        s.pass(5.0);
        let answer = s.try_clean(a);
        s.read(b);
        s.read(a);
        s.clean(b);
        s.read(a);
        s.check().unwrap();
        assert_eq!(answer, Answer::Unreached("h2 h3".into()));
        assert_eq!(new.map(|hub| s.not_caching(hub)), [Some(NotCaching::Joining); 2]);
        s.recover_and_read(&[a, b]);
    });
}

#[test]
fn a_hub_that_is_cut_off_before_it_hears_of_an_admission_counts_the_newcomer_anyway() {
    scenario(|s, [a, b]| {
        let late = s.add_site(b.hub);
        s.pass(0.03);
        s.warm(&[late]);
        let new = s.add_hub(&[a.hub]).unwrap();
        s.cut(&[new], &[b.hub]);
        assert!(s.run_until(secs(1.0), |world| world.status(new).unwrap().ready));
        s.cut(&[b.hub, b.mux, late.mux], &[a.hub, new]);
        s.clean(a);
        s.read(late);
    });
}

#[test]
fn what_a_hub_acknowledged_while_joining_vouches_for_nobody_once_it_is_admitted() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.part(a.hub, b.hub);
        s.pass(3.0);
        // The newcomer is admitted in the middle of the round, when the second hub can save at last.
        s.set_disk_failing(b.hub, true);
        s.add_hub(&[a.hub]).unwrap();
        assert!(s.run_until(secs(1.0), |world| world.status(b.hub).unwrap().hubs_known == 3));
        s.isolate(b.mux);
        s.pass(0.1);
        let clean = s.begin_clean(a);
        s.set_disk_failing(b.hub, false);
        s.confirm(clean);
        s.read(b);
    });
}

#[test]
fn new_hubs_that_reach_only_each_other_do_not_form_a_cluster() {
    scenario(|s, [a]| {
        s.warm(&[a]);
        let new = [(); 2].map(|()| s.plan_hub().unwrap());
        s.cut(&new, &[a.hub]);
        for hub in new {
            s.set_peers(hub, &[a.hub, new[0], new[1]]);
            s.start(hub);
        }
        s.pass(5.0);
        let answer = s.command(new[0], Question::clean(PAGE));
        s.read(a);
        s.check().unwrap();
        assert_eq!(answer, Answer::Unreached(s.address(a.hub).to_string()));
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_founder_that_restarts_alone_remembers_the_others() {
    scenario(|s, [a, b, _]| {
        s.split_off(&[a]);
        s.restart(a.hub);
        s.pass(8.0);
        assert!(s.read(a).is_response());
        s.clean(b);
        s.read(a);
    });
}

#[test]
fn a_hub_grants_nothing_until_it_has_a_state_file() {
    scenario(|s, [a]| {
        s.crash(a.hub);
        s.pass(5.0);
        s.set_disk_failing(a.hub, true);
        *s.state_file(a.hub) = None;
        s.start(a.hub);
        s.pass(1.5);
        assert!(s.read(a).is_response());
        s.isolate(a.mux);
        s.crash(a.hub);
        *s.state_file(a.hub) = None;
        s.start(a.hub);
        assert_eq!(s.command(a.hub, Question::clean(PAGE)), Answer::Confirmed);
        s.read(a);
    });
}

#[test]
fn a_hub_that_has_lost_its_state_folder_rejoins_safely() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.isolate(b.mux);
        s.crash(b.hub);
        *s.state_file(b.hub) = None;
        s.start(b.hub);
        s.pass(0.1);
        s.clean(a);
        s.read(b);
        s.recover_and_read(&[b]);
    });
}

#[test]
fn the_cleans_that_a_hub_lost_with_its_state_folder_are_made_up_for() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.split_off(&[b]);
        assert_eq!(s.try_clean(b), Answer::Unreached("h1".into()));
        s.crash(b.hub);
        *s.state_file(b.hub) = None;
        s.start(b.hub);
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_hub_that_anyone_hears_cannot_be_forgotten() {
    scenario(|s, [a, _, c]| {
        s.cut(&[a.hub], &[c.hub]);
        let Answer::Failed(refusal) = s.forget(a.hub, c.hub) else { panic!("it was forgotten") };
        assert_eq!(refusal, Code::FORBIDDEN.because("h3 is still heard by h2; stop it first"));
    });
}

#[test]
fn forgetting_waits_for_the_leases_of_the_hubs_muxes() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.split_off(&[b]);
        s.pass(5.0);
        s.crash(b.hub);
        assert_eq!(s.forget(a.hub, b.hub), Answer::Done(None));
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn forgetting_makes_up_for_the_cleans_that_the_hub_still_owed() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.split_off(&[b]);
        assert_eq!(s.try_clean(b), Answer::Unreached("h1".into()));
        s.crash(b.hub);
        assert_eq!(s.forget(a.hub, b.hub), Answer::Done(None));
        s.recover_and_read(&[a, b]);
    });
}

#[test]
fn the_last_of_three_hubs_works_alone_once_both_others_are_forgotten() {
    scenario(|s, [a, b, c]| {
        s.crash(b.hub);
        s.crash(c.hub);
        assert!(matches!(s.forget(a.hub, b.hub), Answer::Done(Some(note)) if note.contains("h3")));
        assert_eq!(s.not_caching(a.hub), Some(NotCaching::Minority));
        assert_eq!(s.forget(a.hub, c.hub), Answer::Done(None));
        s.settle().unwrap();
        s.warm(&[a, b, c]);
        s.clean(b);

        s.start(b.hub);
        s.settle().unwrap();
        s.clean(a);
    });
}

#[test]
fn a_forgotten_hub_counts_until_every_other_hub_knows() {
    scenario(|s, [a, b, c]| {
        s.crash(c.hub);
        s.split_off(&[a]);
        assert!(matches!(s.forget(a.hub, c.hub), Answer::Done(Some(_))));
        s.start(c.hub);
        s.pass(8.0);
        assert!(s.read(a).is_response());
        s.clean(b);
        s.read(a);
        s.check().unwrap();
        s.recover_and_read(&[a, b, c]);
    });
}

#[test]
fn a_hub_that_learns_of_a_forget_waits_out_what_it_had_granted() {
    scenario(|s, [a, b, c]| {
        s.warm(&[c]);
        s.split_off(&[a]);
        assert!(matches!(s.forget(a.hub, c.hub), Answer::Done(Some(_))));
        s.split_off(&[c]);
        s.mend(&[a.hub], &[b.hub]);
        s.run_until(secs(2.0), |world| world.topology(b.hub).unwrap().hubs.len() == 2);
        s.clean(b);
        s.read(c);
    });
}
