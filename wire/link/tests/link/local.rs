//! The Unix socket: its file, and how a mid's connection ends.

use std::fs;
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};

use imip_link::{DEFAULT_SOCKET_MODE, LocalListener, SetupError};
use imip_wire::machine::{Action, Event, Peer};
use imip_wire::{Code, Kind, Message};

use crate::rig::{Authority, Mid, Node, echo, mux};

pub(crate) fn node() -> Node {
    Authority::new().node(&mux("vic/adm1"), |_| ())
}

#[test]
fn the_socket_gets_its_folder_mode_and_group_and_goes_with_the_listener() {
    let folder = tempfile::tempdir().unwrap();
    let (path, group) = (folder.path().join("run/imip/mux.sock"), rustix::process::getegid().as_raw());
    for mode in [DEFAULT_SOCKET_MODE, 0o660, 0o666] {
        let listener = LocalListener::bind(&path, mode, Some(&group.to_string())).unwrap();
        let file = path.metadata().unwrap();
        assert_eq!((file.mode() & 0o777, file.gid()), (mode, group));
        drop(listener);
        assert!(!path.exists());
    }
    assert!(matches!(LocalListener::bind(&path, 0o660, Some("no such group")), Err(SetupError::UnknownGroup(_))));
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mux.sock");
    let bind = || LocalListener::bind(&path, DEFAULT_SOCKET_MODE, None);
    let live = UnixListener::bind(&path).unwrap();
    assert!(matches!(bind(), Err(SetupError::SocketInUse(_))));
    UnixStream::connect(&path).unwrap();
    drop(live);
    let ours = bind().unwrap();

    fs::remove_file(&path).unwrap();
    fs::write(&path, "precious").unwrap();
    drop(ours);
    assert!(matches!(bind(), Err(SetupError::NotASocket(_))));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
}

#[test]
fn the_longest_path_works_and_a_longer_one_is_explained() {
    let folder = tempfile::tempdir().unwrap();
    let path = |bytes: usize| folder.path().join("x".repeat(bytes - folder.path().as_os_str().len() - 1));
    let _listener = LocalListener::bind(path(107), DEFAULT_SOCKET_MODE, None).unwrap();
    UnixStream::connect(path(107)).unwrap();
    assert!(matches!(LocalListener::bind(path(108), DEFAULT_SOCKET_MODE, None), Err(SetupError::SocketPathTooLong(_))));
}

#[test]
fn an_inherited_socket_serves_those_who_waited_and_outlives_the_daemon() {
    let authority = Authority::new();
    let path = authority.root.path().join("activated.sock");
    let listener = LocalListener::inherit(UnixListener::bind(&path).unwrap()).unwrap();
    let mut early = Mid::connect(&path);
    early.send([echo(1, 1)]);
    let mut node = authority.node(&mux("vic/adm1"), |config| config.local = Some(listener));
    assert_eq!(early.receive().unwrap().answers(), Some(1));
    node.stop();
    assert!(path.exists());

    let connected = OwnedFd::from(UnixStream::pair().unwrap().0);
    assert!(matches!(LocalListener::inherit(connected.into()), Err(SetupError::NotAListener)));
}

#[test]
fn the_kernel_says_who_a_mid_is() {
    let node = node();
    let _mid = Mid::connect(&node.socket);
    let (uid, pid) = (rustix::process::geteuid().as_raw(), i32::try_from(std::process::id()).ok());
    assert_eq!(node.opened().1, Peer::Local { uid, pid });
}

#[test]
fn a_mid_that_stops_writing_still_reads_and_is_closed_when_it_leaves() {
    let node = node();
    let (mut mid, link) = node.mid();
    mid.send([Message::new(Kind::HelloMid)]);
    mid.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(node.received().kind, Kind::HelloMid);
    assert!(matches!(node.event(), Event::InputEnded(ended) if ended == link));
    node.send(link, [Message::new(Kind::Response).with_body(vec![0; 4 << 20])]);
    assert_eq!(mid.receive().unwrap().body.len(), 4 << 20);
    drop(mid);
    assert_eq!(node.closed().0, link);
}

#[test]
fn input_that_ends_inside_a_message_is_a_fault() {
    let node = node();
    let (mut mid, _) = node.mid();
    mid.stream().write_all(b"request . 1\ntype: object\n").unwrap();
    mid.stream().shutdown(Shutdown::Write).unwrap();
    assert!(matches!(node.event(), Event::Malformed(_, fault) if fault.failure.code == Code::MALFORMED));
    assert!(matches!(node.event(), Event::InputEnded(_)));
}

#[test]
fn a_faulty_message_that_is_whole_leaves_nothing_unfinished() {
    let node = node();
    let (mut mid, _) = node.mid();
    mid.stream().write_all(b"request . 1\nno colon\n\n").unwrap();
    mid.stream().shutdown(Shutdown::Write).unwrap();
    assert!(matches!([node.event(), node.event()], [Event::Malformed(..), Event::InputEnded(_)]));
}

#[test]
fn what_a_mid_sent_before_it_left_is_read_even_after_a_write_has_failed() {
    let node = node();
    let (mut mid, link) = node.mid();
    node.with(move |toy, _| toy.held.insert(link));
    mid.send((0..1000).map(|number| Message::new(Kind::CacheClean).asking(number)));
    drop(mid);
    node.send(link, [Message::new(Kind::Welcome)]);
    node.with(|toy, _| toy.held.clear());
    assert!((0..1000).all(|number| node.received().my_ref == Some(number.into())));
    assert_eq!(node.closed().0, link);
}

#[test]
fn a_fault_is_reported_and_reading_goes_on() {
    let node = Authority::new().node(&mux("vic/adm1"), |config| config.mid_limits.body_bytes = 100);
    let (mut mid, _) = node.mid();
    mid.send([echo(1, 101), echo(2, 100)]);
    assert!(matches!(node.event(), Event::Malformed(_, fault) if fault.failure.code == Code::TOO_LARGE));
    assert_eq!(mid.receive().unwrap().answers(), Some(2));
}

#[test]
fn a_mid_that_is_closed_while_it_writes_can_finish_and_read_why() {
    let node = node();
    let (mut mid, link) = node.mid();
    mid.stream().write_all(&[b'x'; 100 << 10]).unwrap();
    let Event::Malformed(_, fault) = node.event() else { panic!("expected a fault") };
    node.act([Action::Send(link, fault.failure.to_message()), Action::Close(link)]);
    mid.stream().write_all(&[b'x'; 1 << 20]).unwrap();
    assert_eq!(mid.receive().unwrap().kind, Kind::Error);
    assert_eq!(mid.receive(), None);
}
