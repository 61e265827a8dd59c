//! HTTP/1.1 by hand, for a browser and an origin that do each step when the test says so.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::harness::{PATIENCE, eventually, own_address};

/// One end of a connection.
pub(super) struct Connection(pub(super) BufReader<TcpStream>);

/// A request or a response.
#[derive(Debug)]
pub(super) struct Received {
    pub(super) first_line: String,
    headers: Vec<(String, String)>,
    pub(super) body: String,
}

/// The origin. Nothing answers until the test does, so a request that should have been a hit fails the test.
pub(super) struct Web(TcpListener);

/// A request that the origin has not answered yet.
pub(super) struct Asked {
    pub(super) request: Received,
    pub(super) connection: Connection,
}

impl Connection {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub(super) fn to(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub(super) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends `METHOD PATH`, and after it any lines of headers.
    pub(super) fn ask(&mut self, request: &str) {
        let (first, headers) = request.split_once('\n').unwrap_or((request, ""));
        let host = if headers.starts_with("host:") { "" } else { "host: shop.test\n" };
        self.send(head(&format!("{first} HTTP/1.1\n{host}{headers}")));
    }

    #[track_caller]
    pub(super) fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the connection has ended");
        line.trim_end().to_owned()
    }

    #[track_caller]
    pub(super) fn head(&mut self) -> Received {
        let (first_line, mut headers) = (self.line(), Vec::new());
        while let Some((name, value)) = self.line().split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Received { first_line, headers, body: String::new() }
    }

    /// The next chunk of a body, which is empty at its end.
    #[track_caller]
    pub(super) fn chunk(&mut self) -> String {
        let length = usize::from_str_radix(&self.line(), 16).unwrap();
        let chunk = self.bytes(length);
        self.line();
        chunk
    }

    pub(super) fn send_chunk(&mut self, chunk: &str) {
        self.send(format!("{:x}\r\n{chunk}\r\n", chunk.len()));
    }

    #[track_caller]
    pub(super) fn bytes(&mut self, length: usize) -> String {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    /// The next message, with its body.
    #[track_caller]
    pub(super) fn receive(&mut self) -> Received {
        let mut message = self.head();
        message.body = match message.header("transfer-encoding") {
            "" => self.bytes(message.header("content-length").parse().unwrap_or(0)),
            _ => std::iter::repeat_with(|| self.chunk()).take_while(|chunk| !chunk.is_empty()).collect(),
        };
        message
    }

    /// Reads until the other side has closed the connection, and gives how many bytes came.
    #[track_caller]
    pub(super) fn end(&mut self) -> usize {
        let mut rest = Vec::new();
        let error = self.0.read_to_end(&mut rest).err();
        assert!(error.is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset), "it stays open");
        rest.len()
    }

    pub(super) fn has_input(&mut self) -> bool {
        self.0.get_ref().set_nonblocking(true).unwrap();
        let has_input = self.0.fill_buf().is_ok();
        self.0.get_ref().set_nonblocking(false).unwrap();
        has_input
    }
}

impl Received {
    pub(super) fn status(&self) -> u16 {
        self.first_line.split(' ').nth(1).unwrap().parse().unwrap()
    }

    /// Empty if there is none.
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(it, _)| it == name).map_or("", |(_, value)| value)
    }

    pub(super) fn cache_status(&self) -> &str {
        self.header("cache-status").trim_start_matches("imip; ")
    }
}

impl Web {
    pub(super) fn new() -> Self {
        let listener = TcpListener::bind(own_address()).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub(super) fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// The head of a request on a new connection, if there is one.
    pub(super) fn poll(&self) -> Option<Asked> {
        let mut connection = Connection::new(self.0.accept().ok()?.0);
        Some(Asked { request: connection.head(), connection })
    }

    #[track_caller]
    pub(super) fn next(&self) -> Asked {
        eventually("the origin is asked", || self.poll())
    }
}

impl Asked {
    /// Sends `STATUS`, and after it any lines of headers. The body is for the caller to send.
    pub(super) fn begin(&mut self, response: &str) -> &mut Connection {
        let (status, headers) = response.split_once('\n').unwrap_or((response, ""));
        let close = if headers.contains("connection:") { "" } else { "connection: close\n" };
        self.connection.send(head(&format!("HTTP/1.1 {status} Said\n{close}{headers}")));
        &mut self.connection
    }

    /// Sends a whole response, and gives the request.
    pub(super) fn answer(mut self, response: &str, body: &str) -> Received {
        self.begin(&format!("{response}\ncontent-length: {}", body.len())).send(body);
        self.request
    }
}

fn head(lines: &str) -> String {
    lines.lines().chain([""]).map(|line| format!("{line}\r\n")).collect()
}
