//! The order in which a mux passes its mids' cleans to the hub.
#![cfg(test)]

use std::time::Duration;

use imip_mux::{Config, Mux};
use imip_wire::machine::{Action, Event, LinkId, Machine, Peer, Transport};
use imip_wire::{Identity, Instant, Kind, Message, Now, WallTime};

const NOW: Now = Now { mono: Instant::ZERO, wall: WallTime::new(Duration::ZERO) };
const HUB: LinkId = LinkId(1);
const FLOODER: LinkId = LinkId(2);
const OTHER: LinkId = LinkId(3);

/// Gives the cleans that go to the hub.
fn tell(mux: &mut Mux, link: LinkId, message: Message) -> Vec<Message> {
    mux.handle(NOW, Event::Received(link, message));
    let cleans = std::iter::from_fn(|| mux.poll_action()).filter_map(|action| match action {
        Action::Send(HUB, message) if message.kind == Kind::CacheClean => Some(message),
        _ => None,
    });
    cleans.collect()
}

fn linked_mux() -> Mux {
    let config = Config::new("vic/adm1".parse().unwrap(), vec!["127.0.0.1:1".parse().unwrap()]);
    let mut mux = Mux::new(config, None, 1, NOW).unwrap();
    let dial = std::iter::from_fn(|| mux.poll_action())
        .find_map(|action| if let Action::Dial(dial, _) = action { Some(dial) } else { None });
    let (identity, address) = (Identity::Hub("h1".parse().unwrap()), ([127, 0, 0, 1], 1).into());
    let peer = Peer::Remote { identity, address, transport: Transport::Tls };
    mux.handle(NOW, Event::Opened { link: HUB, peer, dial });
    tell(&mut mux, HUB, Message::new(Kind::Welcome));
    for link in [FLOODER, OTHER] {
        mux.handle(NOW, Event::Opened { link, peer: Peer::Local { uid: 0, pid: None }, dial: None });
        tell(&mut mux, link, Message::new(Kind::HelloMid));
    }
    mux
}

#[test]
fn a_clean_passes_the_flood_of_another_mid() {
    for (type_bytes, window) in [(1, 256), (40 << 10, 2)] {
        let mut mux = linked_mux();
        let flood = Message::new(Kind::CacheClean).with("type", "x".repeat(type_bytes));
        let at_hub: Vec<Message> = (0..window + 9).flat_map(|_| tell(&mut mux, FLOODER, flood.clone())).collect();
        assert_eq!(at_hub.len(), window);
        assert_eq!(tell(&mut mux, OTHER, Message::new(Kind::CacheClean).with("type", "user")), []);
        let next = tell(&mut mux, HUB, Message::new(Kind::Cleaned).answering(at_hub[0].my_ref.clone()));
        assert_eq!(next[0].fields.get("type"), Some("user"));
    }
}
