//! Mids that speak the protocol directly, with none of the client's retries to hide a fault.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use imip_wire::{Decoder, Kind, Limits, Message, WallTime};

use super::{Node, PATIENCE, eventually};

pub(crate) fn request(kind: &str, identifier: &str) -> Message {
    Message::new(Kind::Request).with("type", kind).with("identifier", identifier)
}

/// A response that may be cached for `seconds`, or with 0 not at all.
pub(crate) fn response(body: impl Into<Bytes>, seconds: u64) -> Message {
    let response = Message::new(Kind::Response).with_body(body);
    let until = WallTime::new(std::time::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(seconds));
    if seconds == 0 { response } else { response.with("cache_until", until) }
}

/// The body of what must be a response.
#[track_caller]
pub(crate) fn text(answer: &Message) -> String {
    assert_eq!(answer.kind, Kind::Response, "{answer:?}");
    String::from_utf8_lossy(&answer.body).into_owned()
}

/// The code of what must be an error.
#[track_caller]
pub(crate) fn code(answer: &Message) -> u32 {
    assert_eq!(answer.kind, Kind::Error, "{answer:?}");
    answer.fields.get("code").unwrap().parse().unwrap()
}

/// One connection to a mux, read by the test itself.
pub(crate) struct Mid {
    stream: BufReader<UnixStream>,
    decoder: Decoder,
    last_ref: u64,
}

impl Mid {
    /// Connects once something listens, and says nothing.
    #[track_caller]
    pub(crate) fn connect(socket: &str) -> Self {
        let stream = eventually(&format!("a mux listens at {socket}"), || UnixStream::connect(socket).ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream), decoder: Decoder::new(Limits::DAEMON), last_ref: 0 }
    }

    /// A mid that only asks.
    #[track_caller]
    pub(crate) fn new(mux: &Node) -> Self {
        Self::serving(mux, "", 0)
    }

    /// A mid that takes `capacity` requests of these types, or with `""` of the default ones.
    #[track_caller]
    pub(crate) fn serving(mux: &Node, types: &str, capacity: u32) -> Self {
        let mut mid = Self::connect(&mux.address);
        let hello = Message::new(Kind::HelloMid).with("capacity", capacity);
        let answer = mid.call(if types.is_empty() { hello } else { hello.with("serves", types) });
        assert_eq!(answer.kind, Kind::Welcome, "{answer:?}");
        mid
    }

    pub(crate) fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).unwrap();
    }

    pub(crate) fn send(&mut self, message: &Message) {
        self.send_bytes(&encode(message));
    }

    /// Sends it under a fresh my-ref, and gives that.
    pub(crate) fn begin(&mut self, message: Message) -> u64 {
        self.last_ref += 1;
        self.send(&message.asking(self.last_ref));
        self.last_ref
    }

    /// Asks the same again and again without reading, until the mux stops taking it, which it must.
    #[track_caller]
    pub(crate) fn flood(&mut self, message: &Message) {
        let (stream, bytes) = (self.stream.get_mut(), encode(&message.clone().asking(0)));
        stream.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        assert!((0..100_000).any(|_| stream.write_all(&bytes).is_err()), "the mux has read the whole flood");
    }

    /// The next message; `None` once the connection has ended.
    #[track_caller]
    pub(crate) fn next(&mut self) -> Option<Message> {
        loop {
            let mut input = match self.stream.fill_buf() {
                Ok([]) => return None,
                Ok(input) => input,
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
                Err(error) => panic!("nothing came from the mux: {error}"),
            };
            let available = input.len();
            let decoded = self.decoder.decode(&mut input);
            let used = available - input.len();
            self.stream.consume(used);
            if let Some(message) = decoded {
                return Some(message.unwrap());
            }
        }
    }

    #[track_caller]
    pub(crate) fn receive(&mut self) -> Message {
        self.next().unwrap_or_else(|| panic!("the mux has closed the connection"))
    }

    /// Sends it, and gives the next message, which must be its answer.
    #[track_caller]
    pub(crate) fn call(&mut self, message: Message) -> Message {
        let my_ref = self.begin(message);
        let answer = self.receive();
        assert_eq!(answer.answers(), Some(my_ref), "{answer:?}");
        answer
    }

    /// Asks for an object.
    #[track_caller]
    pub(crate) fn ask(&mut self, identifier: &str) -> Message {
        self.call(request("object", identifier))
    }

    /// Asks for an object that must be there, and gives its body.
    #[track_caller]
    pub(crate) fn get(&mut self, identifier: &str) -> String {
        text(&self.ask(identifier))
    }

    /// Asks for an object until a cache answers, and gives its body.
    #[track_caller]
    pub(crate) fn warm(&mut self, identifier: &str) -> String {
        let is_hit = |answer: &Message| answer.fields.get("cache_hit").is_some();
        text(&eventually(&format!("{identifier} is cached"), || Some(self.ask(identifier)).filter(is_hit)))
    }

    /// Cleans a key, which must be confirmed.
    #[track_caller]
    pub(crate) fn clean(&mut self, key: &str) {
        let answer = self.call(Message::new(Kind::CacheClean).with("key", key));
        assert!(answer.kind == Kind::Cleaned && answer.fields.get("unreached").is_none(), "{answer:?}");
    }

    /// Answers each request with `answer`, one at a time, on a thread.
    pub(crate) fn answer_with(mut self, mut answer: impl FnMut(&Message) -> Message + Send + 'static) -> Origin {
        self.stream.get_ref().set_read_timeout(None).unwrap();
        let origin = Origin { stream: self.stream.get_ref().try_clone().unwrap(), seen: Arc::default() };
        let seen = origin.seen.clone();
        std::thread::spawn(move || {
            while let Some(request) = self.next() {
                if request.kind == Kind::Request {
                    seen.lock().unwrap().push(request.clone());
                    // The test may have killed the mux meanwhile.
                    let _ = self.stream.get_mut().write_all(&encode(&answer(&request).answering(request.my_ref)));
                }
            }
        });
        origin
    }
}

/// A mid that answers on a thread, until this is dropped.
pub(crate) struct Origin {
    stream: UnixStream,
    seen: Arc<Mutex<Vec<Message>>>,
}

impl Origin {
    /// Answers the default types with `page`, which may be cached for `seconds`.
    pub(crate) fn of(mux: &Node, page: &'static str, seconds: u64) -> Self {
        Mid::serving(mux, "", 64).answer_with(move |_| response(page, seconds))
    }

    /// The requests that it has had.
    pub(crate) fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

fn encode(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    bytes
}
