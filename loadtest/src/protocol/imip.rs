//! IMIP as a mid speaks it. The hello, requests and cleans have the same fields as those of the shipped clients.
//!
//! Requests are written straight into the output and responses are read in place, as they are for the peers. Copying
//! each response into a [`Message`] would cost the generator a third of what a whole hit costs in memcached. All other
//! messages go through the real codec.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow, bail};
use imip_wire::control::{Cleaned, HelloMid, Welcome};
use imip_wire::{Code, Decoder, Failure, Kind, Limits, Message, Ref, Typed, WallTime};

use super::{ANSWER_BATCH_BYTES, Answer, Event, Op, Requester, Scope, Session, Source, number};
use crate::clock;
use crate::object::{CACHE_FOR, GROUP, MAX_BODY_BYTES, Object, write_number};

/// The identifier's second word.
pub const CUSTOMER: &str = "load";

/// The shipped clients end a header with their default timeout of 30 s, less a margin for the mux's answer.
const REQUEST_END: &[u8] = b"\ntimeout: 29.9\n\n";
const CLEAN_END: &[u8] = b"\ntimeout: 29.5\n\n";

/// How many requests a responder takes at once: more than a generator has in flight.
const CAPACITY: u64 = 1 << 16;

/// Where requests go.
#[derive(Clone, Debug)]
pub struct Route {
    /// The requests' `type`.
    pub kind: String,
    /// The responder's deployment.
    pub deployment: String,
}

/// What requesters and responders share: the hello, the welcome and the decoder.
pub struct Mid {
    decoder: Decoder,
    hello: HelloMid,
    /// The mux's deployment and `DEPLOYMENT/SERVER`, once it has said them.
    mux: Option<(String, String)>,
}

impl Mid {
    /// A mid that answers requests of the types in `serves`, and only asks if there are none.
    pub fn new(serves: &[&str]) -> Self {
        let capacity = Some(if serves.is_empty() { 0 } else { CAPACITY });
        let (time, serves) = (Some(WallTime::new(clock::wall())), serves.iter().map(ToString::to_string).collect());
        // Asking for the table makes the mux stamp each answer. The generator keeps no copies, so it never maps it.
        let hello = HelloMid { time, capacity, serves, table: true };
        Self { decoder: Decoder::new(Limits::DAEMON), hello, mux: None }
    }

    /// Writes the hello.
    pub fn greet(&self, out: &mut Vec<u8>) {
        self.hello.to_message().asking(0).encode(out);
    }

    /// Takes the next message from the front of `input`. The answer to the hello goes to `listener` instead.
    pub fn next(&mut self, input: &mut &[u8], listener: &mut dyn FnMut(Event<'_>)) -> Result<Option<Message>> {
        while let Some(decoded) = self.decoder.decode(input) {
            let message = decoded.map_err(|fault| anyhow!("the mux sent what cannot be read: {}", fault.failure))?;
            match message.kind {
                Kind::Welcome => {
                    let welcome = Welcome::from_message(&message)?;
                    let Some((deployment, server)) = welcome.deployment.zip(welcome.server) else {
                        bail!("the welcome names no deployment and server; is this the socket of a mux?");
                    };
                    self.mux = Some((deployment.to_string(), format!("{deployment}/{server}")));
                    listener(Event::Greeted);
                }
                Kind::Error if self.mux.is_none() || message.your_ref.is_none() => {
                    bail!("the mux said: {}", Failure::from_message(&message));
                }
                _ => return Ok(Some(message)),
            }
        }
        Ok(None)
    }

    /// The deployment of the mux.
    pub fn deployment(&self) -> &str {
        self.mux.as_ref().map_or("", |(deployment, _)| deployment)
    }

    fn source(&self, cache_hit: Option<&[u8]>) -> Source {
        match cache_hit {
            None => Source::Origin,
            Some(node) if self.mux.as_ref().is_some_and(|(_, mux)| mux.as_bytes() == node) => Source::NearCache,
            Some(_) => Source::FarCache,
        }
    }
}

/// The header of a `response` in the form that a mux writes.
struct PlainHeader<'a> {
    id: u64,
    cache_hit: Option<&'a [u8]>,
    body_bytes: usize,
    rest: &'a [u8],
}

impl<'a> PlainHeader<'a> {
    /// `None` for anything else, and for a header that is not all there.
    fn split(input: &'a [u8]) -> Option<Self> {
        let mut rest = input.strip_prefix(b"response ")?;
        let mut next_line = || {
            let (line, after) = rest.split_at(memchr::memchr(b'\n', rest)?);
            rest = &after[1..];
            Some(line)
        };
        let (id, mut cache_hit, mut body_bytes) = (number(next_line()?.strip_suffix(b" .")?)?, None, 0);
        loop {
            let line = next_line()?;
            if line.is_empty() {
                return Some(Self { id, cache_hit, body_bytes, rest });
            } else if let Some(digits) = line.strip_prefix(b"body_length: ") {
                body_bytes = number(digits).filter(|bytes| *bytes <= MAX_BODY_BYTES as u64)? as usize;
            } else {
                cache_hit = cache_hit.or(line.strip_prefix(b"cache_hit: "));
            }
        }
    }
}

/// Asks for objects and cleans them.
pub struct Client {
    mid: Mid,
    /// The header from the end of the first line to the object's name, and the same with leading wildcards.
    named: String,
    starred: String,
}

impl Client {
    /// A client whose requests take `route`.
    pub fn new(Route { kind, deployment }: &Route) -> Self {
        Self {
            mid: Mid::new(&[]),
            named: format!("\ntype: {kind}\nidentifier: {deployment} {CUSTOMER} "),
            starred: format!("\ntype: {kind}\nidentifier: * * "),
        }
    }
}

impl Session for Client {
    fn greet(&mut self, out: &mut Vec<u8>) {
        self.mid.greet(out);
    }

    fn handle_input(&mut self, input: &[u8], _: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let mut unread = input;
        loop {
            if let Some(header) = PlainHeader::split(unread).filter(|_| self.mid.decoder.is_idle()) {
                let Some((body, rest)) = header.rest.split_at_checked(header.body_bytes) else { break };
                listener(Event::Answer(header.id, Answer::Body(body, self.mid.source(header.cache_hit))));
                unread = rest;
                continue;
            }
            let Some(message) = self.mid.next(&mut unread, listener)? else { break };
            let Some(id) = message.answers() else { continue };
            let answer = match &message.kind {
                Kind::Response => {
                    Answer::Body(&message.body, self.mid.source(message.fields.get("cache_hit").map(str::as_bytes)))
                }
                Kind::Cleaned => match Cleaned::from_message(&message)?.unreached.as_slice() {
                    [] => Answer::Done,
                    hubs => Answer::Failed(format!("a clean did not reach {}", hubs.join(", "))),
                },
                Kind::Error => Answer::Failed(Failure::from_message(&message).to_string()),
                other => Answer::Failed(format!("the mux answered {other}")),
            };
            listener(Event::Answer(id, answer));
        }
        Ok(input.len() - unread.len())
    }
}

impl Requester for Client {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        let (start, object, scope, end) = match op {
            Op::Get(object) => ("request . ", object, Scope::Object, REQUEST_END),
            Op::Clean(object, scope) => ("cache_clean . ", object, scope, CLEAN_END),
            Op::Put(_) => bail!("IMIP stores only what it has fetched"),
        };
        out.extend_from_slice(start.as_bytes());
        write_number(id, out);
        out.extend_from_slice(match scope {
            Scope::Object | Scope::GroupTrailing => self.named.as_bytes(),
            Scope::GroupLeading => self.starred.as_bytes(),
            Scope::GroupTag => b"\ntype: *\ntags: ",
        });
        match scope {
            Scope::Object => object.write_name(b' ', out),
            Scope::GroupLeading => object.write_group(b' ', out),
            Scope::GroupTrailing => {
                object.write_group(b' ', out);
                out.extend_from_slice(b" *");
            }
            Scope::GroupTag => write_tag(0, object, out),
        }
        out.extend_from_slice(end);
        Ok(())
    }
}

/// Writes one of an object's tags. Tag 0 names its group. Tag `n` has `2^n` values, so that some tags are on half of
/// all objects and others on very few.
fn write_tag(number: u32, object: Object, out: &mut Vec<u8>) {
    out.push(b't');
    write_number(number, out);
    out.push(b':');
    write_number(if number == 0 { object.key / GROUP } else { object.key % 2_u64.saturating_pow(number) }, out);
}

/// Answers requests for objects.
pub struct Origin {
    /// Its connection's state.
    pub mid: Mid,
    /// How many tags each cacheable object has.
    pub tags: u32,
    /// Counts the requests for cacheable objects. Several responders can share it.
    pub fetches: Arc<AtomicU64>,
}

impl Origin {
    /// A responder for requests of the type `kind`.
    pub fn new(kind: &str) -> Self {
        Self { mid: Mid::new(&[kind]), tags: 0, fetches: Arc::default() }
    }
}

impl Session for Origin {
    fn greet(&mut self, out: &mut Vec<u8>) {
        self.mid.greet(out);
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let (mut unread, now) = (input, clock::now());
        let cache_until = (clock::wall() + CACHE_FOR).as_secs();
        while out.len() < ANSWER_BATCH_BYTES
            && let Some(message) = self.mid.next(&mut unread, listener)?
        {
            let (Kind::Request, Some(reference)) = (message.kind, message.my_ref) else { continue };
            let Some(object) = message.fields.get("identifier").and_then(Object::from_name) else {
                let refusal = Code::APPLICATION.because("imip-load answers only the requests of imip-load");
                refusal.to_message().answering(reference).encode(out);
                continue;
            };
            out.extend_from_slice(b"response ");
            match reference {
                Ref::Number(number) => write_number(number, out),
                Ref::Word(word) => out.extend_from_slice(word.as_bytes()),
            }
            out.extend_from_slice(b" .\nbody_length: ");
            write_number(object.bytes, out);
            if object.cacheable {
                out.extend_from_slice(b"\ncache_until: ");
                write_number(cache_until, out);
                for number in 0..self.tags {
                    out.extend_from_slice(if number == 0 { b"\ntags: " } else { b" " });
                    write_tag(number, object, out);
                }
                self.fetches.fetch_add(1, Ordering::Relaxed);
            }
            out.extend_from_slice(b"\n\n");
            object.write_body(now, out);
        }
        Ok(input.len() - unread.len())
    }
}
