//! A CA, a toy machine in a real driver, and a blocking mid.

use std::collections::{BTreeSet, VecDeque};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use imip_link::{
    Credentials, DEFAULT_SOCKET_MODE, Driver, DriverConfig, Handle, LocalListener, NetworkListener, StateFolder,
};
use imip_wire::machine::{Action, DialError, DialId, Event, LinkId, Machine, Peer, Transport};
use imip_wire::{Address, Decoder, Identity, Instant, Kind, Limits, Message, Now};
use tempfile::TempDir;

/// Only a failing test waits this long.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const TRANSPORTS: [Transport; 2] = [Transport::Quic, Transport::Tls];

pub(crate) fn hub(name: &str) -> Identity {
    Identity::Hub(name.parse().unwrap())
}

pub(crate) fn mux(server: &str) -> Identity {
    Identity::Mux(server.parse().unwrap())
}

pub(crate) fn admin() -> Identity {
    Identity::Admin("root".parse().unwrap())
}

pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(TIMEOUT, future).await.expect("the future never ended") })
}

pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A request that the toy answers with the same body.
pub(crate) fn echo(number: u64, body_bytes: usize) -> Message {
    let body: Vec<u8> = number.to_le_bytes()[..7].repeat(body_bytes.div_ceil(7));
    Message::new(Kind::Request).asking(number).with("type", "echo").with_body(body[..body_bytes].to_vec())
}

/// A request that the toy answers with a fresh body of this size.
pub(crate) fn fetch(number: u64, body_bytes: usize) -> Message {
    Message::new(Kind::Request).asking(number).with("type", "fetch").with("bytes", body_bytes)
}

pub(crate) struct Authority {
    pub(crate) root: TempDir,
    pub(crate) ca: Ca,
}

impl Authority {
    pub(crate) fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { ca: Ca::init(root.path().join("deep/ca")).unwrap(), root }
    }

    pub(crate) fn issue(&self, identity: &Identity, folder: &str) -> PathBuf {
        let out = self.root.path().join(folder);
        self.ca.issue(identity, &out, DEFAULT_VALIDITY).unwrap();
        out
    }

    pub(crate) fn credentials(&self, identity: &Identity) -> Credentials {
        Credentials::load(self.issue(identity, &format!("identity-{}", self.ca.list().unwrap().len()))).unwrap()
    }

    pub(crate) fn node(&self, identity: &Identity, adjust: impl FnOnce(&mut DriverConfig)) -> Node {
        Node::start(self.credentials(identity), adjust)
    }
}

/// Answers `echo` and `fetch`, and hands every other event to the test.
pub(crate) struct Toy {
    pub(crate) actions: VecDeque<Action>,
    pub(crate) deadline: Instant,
    pub(crate) held: BTreeSet<LinkId>,
    pub(crate) answered: u64,
    events: mpsc::Sender<Event>,
}

impl Machine for Toy {
    fn handle(&mut self, now: Now, event: Event) {
        match event {
            Event::Received(link, request) if matches!(request.fields.get("type"), Some("echo" | "fetch")) => {
                let fresh = request.fields.get("bytes").map(|bytes| vec![7; bytes.parse().unwrap()].into());
                let response = Message::new(Kind::Response).with_body(fresh.unwrap_or(request.body));
                self.actions.push_back(Action::Send(link, response.answering(request.my_ref)));
                self.answered += 1;
                return;
            }
            Event::Timer if now.mono < self.deadline => return,
            Event::Timer => self.deadline = Instant::NEVER,
            Event::Terminate => self.actions.push_back(Action::Exit),
            _ => {}
        }
        let _ = self.events.send(event);
    }

    fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn deadline(&self) -> Instant {
        self.deadline
    }

    fn accepts_input(&self, link: LinkId) -> bool {
        !self.held.contains(&link)
    }
}

/// A driver on a thread of its own, with both a port and a Unix socket.
pub(crate) struct Node {
    pub(crate) handle: Handle<Toy>,
    pub(crate) address: SocketAddr,
    pub(crate) socket: PathBuf,
    pub(crate) folder: TempDir,
    pub(crate) events: mpsc::Receiver<Event>,
    thread: Option<JoinHandle<()>>,
}

impl Node {
    pub(crate) fn start(credentials: Credentials, adjust: impl FnOnce(&mut DriverConfig)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("mux.sock");
        let mut config = DriverConfig::new(credentials, StateFolder::open(folder.path().join("state")).unwrap());
        config.network = Some(NetworkListener::bind("127.0.0.1:0".parse().unwrap()).unwrap());
        config.local = Some(LocalListener::bind(&socket, DEFAULT_SOCKET_MODE, None).unwrap());
        adjust(&mut config);
        let address = config.network.as_ref().unwrap().address();
        let (sender, events) = mpsc::channel();
        let toy = Toy {
            actions: VecDeque::new(),
            deadline: Instant::NEVER,
            held: BTreeSet::new(),
            answered: 0,
            events: sender,
        };
        let driver = Driver::new(config, toy).unwrap();
        Self {
            handle: driver.handle(),
            address,
            socket,
            folder,
            events,
            thread: Some(std::thread::spawn(|| driver.run())),
        }
    }

    pub(crate) fn with<R: Send + 'static>(&self, work: impl FnOnce(&mut Toy, Now) -> R + Send + 'static) -> R {
        block_on(self.handle.with(work)).unwrap()
    }

    /// Has the machine ask for all of these in one batch.
    pub(crate) fn act(&self, actions: impl IntoIterator<Item = Action>) {
        let actions: Vec<_> = actions.into_iter().collect();
        self.with(|toy, _| toy.actions.extend(actions));
    }

    pub(crate) fn send(&self, link: LinkId, messages: impl IntoIterator<Item = Message>) {
        self.act(messages.into_iter().map(|message| Action::Send(link, message)));
    }

    pub(crate) fn event(&self) -> Event {
        self.events.recv_timeout(TIMEOUT).expect("no event came")
    }

    pub(crate) fn opened(&self) -> (LinkId, Peer) {
        match self.event() {
            Event::Opened { link, peer, dial: None } => (link, peer),
            other => panic!("expected a new link, not {other:?}"),
        }
    }

    pub(crate) fn received(&self) -> Message {
        match self.event() {
            Event::Received(_, message) => message,
            other => panic!("expected a message, not {other:?}"),
        }
    }

    pub(crate) fn closed(&self) -> (LinkId, String) {
        match self.event() {
            Event::Closed(link, reason) => (link, reason),
            other => panic!("expected a link to close, not {other:?}"),
        }
    }

    pub(crate) fn dial(&self, address: impl Into<Address>) -> Result<(LinkId, Peer), DialError> {
        self.act([Action::Dial(DialId(1), address.into())]);
        match self.event() {
            Event::Opened { link, peer, dial: Some(DialId(1)) } => Ok((link, peer)),
            Event::DialFailed(DialId(1), error) => Err(error),
            other => panic!("expected the dial to end, not {other:?}"),
        }
    }

    /// Dials `hub`, and returns the link's number here and there.
    pub(crate) fn link_to(&self, hub: &Self) -> (LinkId, LinkId) {
        (self.dial(hub.address).unwrap().0, hub.opened().0)
    }

    pub(crate) fn mid(&self) -> (Mid, LinkId) {
        (Mid::connect(&self.socket), self.opened().0)
    }

    pub(crate) fn stop(&mut self) {
        self.handle.terminate();
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A blocking peer with a single connection.
pub(crate) struct Mid<S = UnixStream> {
    reader: BufReader<S>,
    decoder: Decoder,
}

impl Mid {
    pub(crate) fn connect(socket: &Path) -> Self {
        let stream = UnixStream::connect(socket).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self::over(stream)
    }
}

impl<S: Read + Write> Mid<S> {
    pub(crate) fn over(stream: S) -> Self {
        Self { reader: BufReader::with_capacity(64 << 10, stream), decoder: Decoder::new(Limits::DAEMON) }
    }

    pub(crate) fn stream(&mut self) -> &mut S {
        self.reader.get_mut()
    }

    pub(crate) fn send(&mut self, messages: impl IntoIterator<Item = Message>) {
        let mut bytes = Vec::new();
        messages.into_iter().for_each(|message| message.encode(&mut bytes));
        self.stream().write_all(&bytes).unwrap();
    }

    /// `None` at the end of the connection.
    pub(crate) fn receive(&mut self) -> Option<Message> {
        loop {
            let mut input = match self.reader.fill_buf() {
                Ok([]) => return None,
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
                input => input.unwrap(),
            };
            let length = input.len();
            let decoded = self.decoder.decode(&mut input);
            let taken = length - input.len();
            self.reader.consume(taken);
            if let Some(message) = decoded {
                return Some(message.unwrap());
            }
        }
    }

    pub(crate) fn call(&mut self, message: Message) -> Message {
        self.send([message]);
        self.receive().unwrap()
    }
}
