//! A mux on its own, told by hand what its mids and its hub say.
#![cfg(test)]

mod cleans;
mod limits;

use std::time::Duration;

use imip_mux::{Config, Mux};
use imip_wire::machine::{Action, Event, LinkId, Machine, Peer, Transport};
use imip_wire::{Identity, Instant, Kind, Message, Now, WallTime};

const NOW: Now = Now { mono: Instant::ZERO, wall: WallTime::new(Duration::ZERO) };
const HUB: LinkId = LinkId(0);

/// Gives what the mux sends, and to whom.
fn happen(mux: &mut Mux, now: Now, event: Event) -> Vec<(LinkId, Message)> {
    mux.handle(now, event);
    let actions = std::iter::from_fn(|| mux.poll_action());
    actions
        .filter_map(|action| if let Action::Send(to, message) = action { Some((to, message)) } else { None })
        .collect()
}

/// Gives the messages of one kind that the mux sends.
fn tell(mux: &mut Mux, link: LinkId, message: Message, wanted: &Kind) -> Vec<Message> {
    let sent = happen(mux, NOW, Event::Received(link, message));
    sent.into_iter().map(|(_, message)| message).filter(|message| message.kind == *wanted).collect()
}

fn connect(mux: &mut Mux, link: LinkId) -> Vec<(LinkId, Message)> {
    happen(mux, NOW, Event::Opened { link, peer: Peer::Local { uid: 0, pid: None }, dial: None })
}

/// A mux with a hub, and with `N` mids that take one request each.
fn linked_mux<const N: usize>() -> (Mux, [LinkId; N]) {
    let config = Config::new("vic/adm1".parse().unwrap(), vec!["127.0.0.1:1".parse().unwrap()]);
    let mut mux = Mux::new(config, None, 1, NOW).unwrap();
    let dial = std::iter::from_fn(|| mux.poll_action())
        .find_map(|action| if let Action::Dial(dial, _) = action { Some(dial) } else { None });
    let (identity, address) = (Identity::Hub("h1".parse().unwrap()), ([127, 0, 0, 1], 1).into());
    let peer = Peer::Remote { identity, address, transport: Transport::Tls };
    happen(&mut mux, NOW, Event::Opened { link: HUB, peer, dial });
    assert_eq!(tell(&mut mux, HUB, Message::new(Kind::Welcome), &Kind::Offer).len(), 1);
    let mids = std::array::from_fn(|index| LinkId(index as u64 + 1));
    for link in mids {
        connect(&mut mux, link);
        assert_eq!(tell(&mut mux, link, Message::new(Kind::HelloMid).with("capacity", 1), &Kind::Welcome).len(), 1);
    }
    (mux, mids)
}
