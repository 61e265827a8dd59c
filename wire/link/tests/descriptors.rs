//! Running out of descriptors. The limit is the whole process's, so this test has a program to itself.
#![cfg(test)]

#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "link/rig.rs"]
mod rig;

use imip_wire::machine::{Action, Event};
use imip_wire::{Code, Failure, Kind};
use rustix::process::{Resource, Rlimit, setrlimit};

use rig::{Authority, Mid, echo, mux, until};

#[test]
fn a_daemon_that_runs_out_of_descriptors_says_so_saves_its_state_and_recovers() {
    setrlimit(Resource::Nofile, Rlimit { current: Some(200), maximum: Some(200) }).unwrap();
    let node = Authority::new().node(&mux("vic/adm1"), |_| ());

    let connect = || {
        let mut mid = Mid::connect(&node.socket);
        let mut request = Vec::new();
        echo(1, 1).encode(&mut request);
        // A mid that is turned away may find the connection closed already, and reads why all the same.
        let _ = std::io::Write::write_all(mid.stream(), &request);
        let answer = mid.receive().unwrap();
        if answer.kind == Kind::Response { Ok(mid) } else { Err(Failure::from_message(&answer)) }
    };
    let mut mids = Vec::new();
    let refusal = loop {
        match connect() {
            Ok(mid) => mids.push(mid),
            Err(refusal) => break refusal,
        }
    };
    assert!(refusal.code == Code::OVERLOADED && refusal.message.contains("ulimit -n"), "{refusal}");
    assert_eq!(mids[0].call(echo(2, 1)).answers(), Some(2));

    node.act([Action::Save(b"state".to_vec())]);
    let mut events = std::iter::repeat_with(|| node.event());
    assert!(matches!(events.find(|event| matches!(event, Event::Saved(_))), Some(Event::Saved(Ok(())))));

    mids.clear();
    until("a mid is served again", || connect().is_ok());
}
