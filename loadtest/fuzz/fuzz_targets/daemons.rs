//! A hub and its mux, with peers of every role that say anything at all. Neither may panic, spin or write a faulty
//! message, and no request may be left once the peers have gone.
//!
//! The input is a script. Each step is `@`, one character that says what happens, and the rest up to the next `@`.
#![no_main]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use imip_hub::Hub;
use imip_mux::Mux;
use imip_wire::generations::GenerationTable;
use imip_wire::machine::{Action, DialId, Event, LinkId, Machine, Peer, Transport};
use imip_wire::{Decoder, Identity, Instant, Limits, MAX_TIMEOUT, Message, Now, WallTime};

const LIMITS: Limits = Limits { header_bytes: 512, body_bytes: 64 };
const CACHE_BYTES: u64 = 4096;
const MIDS: &[u8] = b"abc";
/// Another mux, another hub and an admin.
const REMOTES: &[u8] = b"mho";
/// commd keeps asking for a silent host this long, also after the sender has gone.
const COMMD_PATIENCE: Duration = Duration::from_secs(600);
/// More actions than this for one step are taken for a loop.
const MAX_ACTIONS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Hub,
    Mux,
}

struct World {
    hub: Hub,
    mux: Mux,
    elapsed: Duration,
    last_link: u64,
    /// The links between the two, which have the same id at both ends.
    uplinks: Vec<LinkId>,
    peers: BTreeMap<u8, (LinkId, Decoder)>,
    exited: Vec<Side>,
}

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut world = World::new();
    for step in script.split(|byte| *byte == b'@') {
        match *step {
            [b'+', tenths, ..] => world.wait(Duration::from_millis(100) * u32::from(tenths.wrapping_sub(b'0'))),
            [b'-', peer, ..] => world.hang_up(peer),
            [b'.', peer, ..] if MIDS.contains(&peer) => world.end_input(peer),
            [b'!', side, ..] => world.handle(if side == b'h' { Side::Hub } else { Side::Mux }, Event::Terminate),
            [b'>', ref bytes @ ..] => world.forge(Side::Hub, bytes),
            [b'<', ref bytes @ ..] => world.forge(Side::Mux, bytes),
            [peer, ref bytes @ ..] if MIDS.contains(&peer) || REMOTES.contains(&peer) => world.say(peer, bytes),
            _ => {}
        }
        world.settle();
    }
    MIDS.iter().chain(REMOTES).for_each(|peer| world.hang_up(*peer));
    world.settle();
    world.wait(COMMD_PATIENCE);
    world.wait(2 * MAX_TIMEOUT);
    for (side, status) in [(Side::Hub, world.hub.status(world.now())), (Side::Mux, world.mux.status(world.now()))] {
        let queues = status.queues;
        assert!(world.exited.contains(&side) || queues.requests + queues.waiting + queues.fetches == 0, "{queues:?}");
    }
});

fn at(elapsed: Duration) -> Now {
    Now { mono: Instant::from_nanos(1) + elapsed, wall: WallTime::new(Duration::from_secs(1000) + elapsed) }
}

fn remote(identity: Identity) -> Peer {
    Peer::Remote { identity, address: ([127, 0, 0, 1], 1).into(), transport: Transport::Tls }
}

fn side_of(peer: u8) -> Side {
    if MIDS.contains(&peer) { Side::Mux } else { Side::Hub }
}

fn assert_sound(message: &Message) {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    let read = Decoder::new(Limits::DAEMON).decode(&mut &bytes[..]);
    assert!(matches!(read, Some(Ok(_))), "{message:?} is read as {read:?}");
}

impl World {
    fn new() -> Self {
        let (address, elapsed) = ("127.0.0.1:1".parse::<imip_wire::Address>().unwrap(), Duration::ZERO);
        let mut hub = imip_hub::Config::new("h1".parse().unwrap(), address.clone());
        let mut mux = imip_mux::Config::new("vic/adm1".parse().unwrap(), vec![address]);
        (hub.cache_bytes, mux.cache_bytes) = (CACHE_BYTES, CACHE_BYTES);
        mux.generations = Some(GenerationTable::new(Arc::new([const { AtomicU64::new(0) }; 16])));
        let (hub, mux) = (Hub::new(hub, None, 1, at(elapsed)).unwrap(), Mux::new(mux, None, 2, at(elapsed)).unwrap());
        let (uplinks, peers, exited) = Default::default();
        let mut world = Self { hub, mux, elapsed, last_link: 0, uplinks, peers, exited };
        world.settle();
        world
    }

    fn now(&self) -> Now {
        at(self.elapsed)
    }

    fn machine(&mut self, side: Side) -> &mut dyn Machine {
        if side == Side::Hub { &mut self.hub } else { &mut self.mux }
    }

    fn handle(&mut self, side: Side, event: Event) {
        let now = self.now();
        self.machine(side).handle(now, event);
    }

    fn new_link(&mut self) -> LinkId {
        self.last_link += 1;
        LinkId(self.last_link)
    }

    /// A peer that has no link opens one first.
    fn say(&mut self, who: u8, mut bytes: &[u8]) {
        if !self.peers.contains_key(&who) {
            let peer = match who {
                b'm' => remote(Identity::Mux("snc/web1".parse().unwrap())),
                b'h' => remote(Identity::Hub("h2".parse().unwrap())),
                b'o' => remote(Identity::Admin("root".parse().unwrap())),
                _ => Peer::Local { uid: 0, pid: None },
            };
            let link = self.new_link();
            self.peers.insert(who, (link, Decoder::new(LIMITS)));
            self.handle(side_of(who), Event::Opened { link, peer, dial: None });
            self.settle();
        }
        while let Some((link, decoder)) = self.peers.get_mut(&who)
            && let Some(read) = decoder.decode(&mut bytes)
        {
            let event = read.map_or_else(|fault| Event::Malformed(*link, fault), |it| Event::Received(*link, it));
            self.handle(side_of(who), event);
            self.settle();
        }
    }

    /// Gives one of the two a message as if the other had sent it.
    fn forge(&mut self, side: Side, mut bytes: &[u8]) {
        if let Some((link, Ok(message))) = self.uplinks.last().copied().zip(Decoder::new(LIMITS).decode(&mut bytes)) {
            self.handle(side, Event::Received(link, message));
        }
    }

    fn end_input(&mut self, mid: u8) {
        if let Some((link, decoder)) = self.peers.get_mut(&mid) {
            // Having lost the framing, it will deliver nothing more.
            *decoder = Decoder::new(Limits { header_bytes: 0, body_bytes: 0 });
            decoder.decode(&mut &b"."[..]);
            let event = Event::InputEnded(*link);
            self.handle(Side::Mux, event);
        }
    }

    fn hang_up(&mut self, peer: u8) {
        if let Some((link, _)) = self.peers.remove(&peer) {
            self.handle(side_of(peer), Event::Closed(link, "gone".into()));
        }
    }

    /// The time passes in one step, as it does for a process that is paused.
    fn wait(&mut self, time: Duration) {
        self.elapsed += time;
        self.settle();
    }

    fn settle(&mut self) {
        for _ in 0..MAX_ACTIONS {
            if !(self.step(Side::Hub) | self.step(Side::Mux)) {
                return;
            }
        }
        panic!("the daemons never come to rest");
    }

    /// Carries out one action, or else a timer that is due. False if there was neither.
    fn step(&mut self, side: Side) -> bool {
        let (other, now) = (if side == Side::Hub { Side::Mux } else { Side::Hub }, self.now());
        if self.exited.contains(&side) {
            return false;
        }
        match self.machine(side).poll_action() {
            Some(Action::Send(link, message)) => {
                assert_sound(&message);
                if self.uplinks.contains(&link) {
                    self.handle(other, Event::Received(link, message));
                }
            }
            Some(Action::Close(link)) => {
                self.peers.retain(|_, (open, _)| *open != link);
                if self.uplinks.extract_if(.., |open| *open == link).count() > 0 {
                    self.handle(other, Event::Closed(link, "closed".into()));
                }
            }
            Some(Action::Dial(dial, _)) if side == Side::Mux => self.link_up(dial),
            Some(Action::Dial(dial, _)) => {
                self.handle(side, Event::DialFailed(dial, imip_wire::machine::DialError::Failed("nobody".into())));
            }
            Some(Action::Save(_)) => self.handle(side, Event::Saved(Ok(()))),
            Some(Action::Explain(_)) => {}
            Some(Action::Exit) => self.exited.push(side),
            None if self.machine(side).deadline() <= now.mono => self.handle(side, Event::Timer),
            None => return false,
        }
        true
    }

    fn link_up(&mut self, dial: DialId) {
        let link = self.new_link();
        self.uplinks.push(link);
        let (hub, mux) = (Identity::Hub("h1".parse().unwrap()), Identity::Mux("vic/adm1".parse().unwrap()));
        self.handle(Side::Hub, Event::Opened { link, peer: remote(mux), dial: None });
        self.handle(Side::Mux, Event::Opened { link, peer: remote(hub), dial: Some(dial) });
    }
}
