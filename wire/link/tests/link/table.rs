//! Passing the shared table to a mid.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering;

use imip_shm::{TableReader, TableWriter};
use imip_wire::{Kind, Message};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

use crate::rig::{Authority, Mid, admin, hub, mux};

fn welcome() -> Message {
    Message::new(Kind::Welcome).with("table", 64)
}

/// Reads exactly these messages. Returns each descriptor with the offset of the read that brought it. The first byte of
/// a message is read by itself.
fn receive(mid: &mut Mid, messages: &[Message]) -> Vec<(usize, OwnedFd)> {
    let (mut expected, mut received, mut descriptors) = (Vec::new(), Vec::<u8>::new(), Vec::new());
    for message in messages {
        let start = expected.len();
        message.encode(&mut expected);
        while received.len() < expected.len() {
            let mut buffer = vec![0; if received.len() == start { 1 } else { expected.len() - received.len() }];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let slices = &mut [IoSliceMut::new(&mut buffer)];
            let read =
                rustix::net::recvmsg(&*mid.stream(), slices, &mut control, RecvFlags::CMSG_CLOEXEC).unwrap().bytes;
            assert_ne!(read, 0);
            for message in control.drain() {
                let RecvAncillaryMessage::ScmRights(passed) = message else { continue };
                descriptors.extend(passed.map(|descriptor| (received.len(), descriptor)));
            }
            received.extend(&buffer[..read]);
        }
    }
    assert!(received == expected);
    descriptors
}

#[test]
fn the_table_comes_once_with_the_first_byte_of_the_welcome_that_names_it() {
    let (writer, descriptor) = TableWriter::create(8).unwrap();
    writer.as_ref()[5].store(42, Ordering::Release);
    let node = Authority::new().node(&mux("vic/adm1"), |config| config.table = Some(descriptor));
    let response = |bytes| Message::new(Kind::Response).with("table", 64).with_body(vec![1; bytes]);
    // The large bodies fill the socket, so that the welcome has to wait for room.
    let cases =
        [vec![], vec![Message::new(Kind::Welcome), response(1)], vec![response(250 << 10)], vec![response(4 << 20)]];
    for before in cases {
        let (mut mid, link) = node.mid();
        let mut encoded = Vec::new();
        before.iter().for_each(|message| message.encode(&mut encoded));
        let messages = [before, vec![welcome(), response(10), welcome()]].concat();
        node.send(link, messages.clone());
        let [(offset, descriptor)] = receive(&mut mid, &messages).try_into().unwrap();
        assert_eq!(offset, encoded.len());
        assert_eq!(TableReader::open(descriptor, 64).unwrap().load(5), Some(42));
        drop(mid);
        node.closed();
    }
}

#[test]
fn a_welcome_to_a_remote_peer_goes_without_the_table() {
    let (authority, (_, descriptor)) = (Authority::new(), TableWriter::create(8).unwrap());
    let node = authority.node(&hub("h1"), |config| config.table = Some(descriptor));
    let remote = authority.node(&admin(), |_| ());
    node.send(remote.link_to(&node).1, [welcome()]);
    assert_eq!(remote.received(), welcome());
}
