//! Timers, saves and the end of a run.

use std::fs;
use std::time::Duration;

use imip_link::{SetupError, StateFolder};
use imip_wire::machine::{Action, Event};
use imip_wire::{Kind, Message};

use crate::local::node;
use crate::rig::{Authority, block_on, hub};

#[test]
fn a_deadline_is_kept_also_when_it_moves_earlier() {
    let node = node();
    node.with(|toy, now| toy.deadline = now.mono + Duration::from_secs(3600));
    for _ in 0..3 {
        node.with(|toy, now| toy.deadline = now.mono + Duration::from_millis(5));
        assert!(matches!(node.event(), Event::Timer));
    }
}

#[test]
fn the_last_save_outlives_the_run_and_the_lock_does_not() {
    let mut node = node();
    let folder = node.folder.path().join("state");
    assert!(matches!(StateFolder::open(&folder), Err(SetupError::StateInUse(_))));
    node.act([Action::Save(b"first".to_vec())]);
    assert!(matches!(node.event(), Event::Saved(Ok(()))));
    node.act([Action::Save(b"last".to_vec()), Action::Exit]);
    node.stop();
    assert_eq!(StateFolder::open(&folder).unwrap().read().unwrap().unwrap(), b"last");
    assert_eq!(StateFolder::open(folder.join("new/one")).unwrap().read().unwrap(), None);
}

#[test]
fn a_save_that_fails_is_reported_with_its_file() {
    let node = node();
    fs::remove_dir_all(node.folder.path().join("state")).unwrap();
    node.act([Action::Save(Vec::new())]);
    assert!(matches!(node.event(), Event::Saved(Err(why)) if why.contains("state.json")));
}

#[test]
fn an_exit_delivers_and_then_gives_everything_back() {
    let mut node = node();
    let ((mut reader, reader_link), (_deaf, deaf_link)) = (node.mid(), node.mid());
    let large = Message::new(Kind::Response).with_body(vec![0; 4 << 20]);
    node.act([Action::Send(deaf_link, large.clone()), Action::Send(reader_link, large), Action::Exit]);
    assert_eq!(reader.receive().unwrap().body.len(), 4 << 20);
    assert_eq!(reader.receive(), None);
    node.stop();
    assert!(!node.socket.exists());
    assert_eq!(block_on(node.handle.with(|_, _| ())), None);
    assert!(node.events.try_recv().is_err());
}

#[test]
fn cpu_load_is_reported_only_when_asked_for() {
    let (quiet, asking) = (node(), Authority::new().node(&hub("h1"), |config| config.report_cpu_load = true));
    assert!((0..2).all(|_| matches!(asking.event(), Event::CpuLoad(0..=100))));
    assert!(quiet.events.try_recv().is_err());
}
