//! Round trips through commd and ITS, each beside an uncached request over the same two hubs.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use imip_wire::{Decoder, Kind, Limits, Message};

use super::{Bench, Contender, Metric};
use crate::interrupt;
use crate::load::{Ops, SMALL_BYTES, Sample, Target, Workload};
use crate::report::{Finding, Goal};
use crate::system::free_address;
use crate::system::imip::{Cluster, FAR, Layout, Mux};

const TIMEOUT: Duration = Duration::from_secs(30);
const PAYLOAD: [u8; SMALL_BYTES] = [b'x'; SMALL_BYTES];

pub(super) fn commd(bench: &Bench) -> Result<Vec<Finding>> {
    let mut cluster = Cluster::start(&bench.programs, Layout::TWO_HUBS)?;
    let (requests, far) = (uncached(&mut cluster)?, format!("{FAR}/s0"));
    let compare = |(what, name, replies): (&str, &'static str, bool)| {
        let mut receiver = Commproc::enroll(&cluster.far[0], name)?;
        // It ends when its mux does.
        std::thread::spawn(move || receiver.serve(replies));
        let mut sender = Commproc::enroll(&cluster.near[0], name)?;
        sender.stream.get_ref().set_read_timeout(Some(TIMEOUT))?;
        beside(bench, &requests, what, "commd", || {
            sender.send(&far)?;
            if replies { sender.receive().map(drop) } else { Ok(()) }
        })
    };
    [("median time until taken", "sink", false), ("median time with a synchronous reply", "echo", true)]
        .into_iter()
        .map(compare)
        .collect()
}

pub(super) fn its(bench: &Bench) -> Result<Vec<Finding>> {
    // A client and its server must be in one deployment. These two muxes have a hub each.
    let mut cluster = Cluster::start(&bench.programs, Layout { near_muxes: 2, ..Layout::TWO_HUBS })?;
    let requests = uncached(&mut cluster)?;
    let (mut client, mut server) = (start_its(bench, &mut cluster, 0)?, start_its(bench, &mut cluster, 1)?);
    server.write_all(b"000018701000003011000018701200000000")?;
    server.read_exact(&mut [0; 18])?;
    let question = [format!("{:06}701800003011", 18 + SMALL_BYTES).as_bytes(), &PAYLOAD].concat();
    let (mut echoed, mut answer) = (question.clone(), question.clone());
    server.set_read_timeout(None)?;
    std::thread::spawn(
        move || while server.read_exact(&mut echoed).and_then(|()| server.write_all(&echoed)).is_ok() {},
    );
    let finding = beside(bench, &requests, "median time", "ITS", || {
        client.write_all(&question)?;
        client.read_exact(&mut answer).context("its did not answer")?;
        ensure!(answer == question, "its answered {}", String::from_utf8_lossy(&answer[..18]));
        Ok(())
    });
    Ok(vec![finding?])
}

fn uncached(cluster: &mut Cluster) -> Result<Target> {
    let endpoints = vec![cluster.near[0].endpoint()];
    Ok(Target { endpoints, ..cluster.serve("object")? }.named("uncached request"))
}

fn beside(
    bench: &Bench,
    requests: &Target,
    what: &str,
    name: &str,
    mut round_trip: impl FnMut() -> Result<()>,
) -> Result<Finding> {
    let ours = Contender::new(name, |duration| {
        let (start, mut sample) = (Instant::now(), Sample::default());
        while sample.elapsed < duration {
            interrupt::check()?;
            let sent = Instant::now();
            round_trip()?;
            sample.latency.record(sent.elapsed());
            sample.elapsed = start.elapsed();
        }
        Ok(sample)
    });
    let requests = Contender::running(requests, &Workload::new(Ops::uncached(SMALL_BYTES), 1));
    let [ours, requests] = bench.alternate(Metric::Median, [ours, requests])?;
    Ok(Finding::ratio(what, ours.without_cpu(), requests.without_cpu(), Goal::at_most(2.5)))
}

/// Starts an `its` at one of the near muxes, and connects to it.
fn start_its(bench: &Bench, cluster: &mut Cluster, mux: usize) -> Result<TcpStream> {
    let (address, socket): (SocketAddr, _) = (free_address()?, cluster.near[mux].socket.display().to_string());
    let flags = ["--socket", &socket, "--listen", &address.to_string()];
    cluster.site.start(&format!("its {mux}"), &bench.programs.locate("its")?, flags)?;
    let stream = cluster.site.once_ready(|| Ok(TcpStream::connect(address)?))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// A commproc with id 1 that talks to its namesake on another host, and waits for every answer as commlib does.
struct Commproc {
    name: &'static str,
    stream: BufReader<UnixStream>,
    decoder: Decoder,
}

impl Commproc {
    fn enroll(mux: &Mux, name: &'static str) -> Result<Self> {
        let stream = BufReader::new(UnixStream::connect(&mux.socket)?);
        let mut commproc = Self { name, stream, decoder: Decoder::new(Limits::DAEMON) };
        commproc.call(Message::new(Kind::HelloMid).with("capacity", 0), Kind::Welcome)?;
        commproc.call(commproc.says(Kind::Enroll), Kind::Enrolled)?;
        Ok(commproc)
    }

    fn serve(&mut self, replies: bool) -> Result<()> {
        loop {
            let host = self.receive()?;
            if replies {
                self.send(&host)?;
            }
        }
    }

    fn send(&mut self, host: &str) -> Result<()> {
        let send = self.says(Kind::SendMessage).with("to_host", host).with("to_name", self.name);
        self.call(send.with_body(&PAYLOAD[..]), Kind::Done).map(drop)
    }

    /// Returns the sender's host.
    fn receive(&mut self) -> Result<String> {
        let delivery = self.call(self.says(Kind::ReceiveMessage).with("timeout", 600), Kind::Delivery)?;
        ensure!(delivery.body == PAYLOAD[..], "commd delivered a wrong body");
        let field = |key| delivery.fields.get(key).unwrap_or("");
        self.call(self.says(Kind::TakeMessage).with("number", field("number")), Kind::Done)?;
        Ok(field("from_host").to_owned())
    }

    fn says(&self, kind: Kind) -> Message {
        Message::new(kind).with("name", self.name).with("id", 1)
    }

    fn call(&mut self, call: Message, expected: Kind) -> Result<Message> {
        let mut bytes = Vec::new();
        call.asking(1).encode(&mut bytes);
        self.stream.get_mut().write_all(&bytes)?;
        loop {
            let mut input = match self.stream.fill_buf() {
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    interrupt::check()?;
                    continue;
                }
                read => read.context("commd did not answer")?,
            };
            let available = input.len();
            ensure!(available > 0, "the mux closed the connection");
            let (decoded, left) = (self.decoder.decode(&mut input), input.len());
            self.stream.consume(available - left);
            match decoded {
                Some(Ok(answer)) if answer.kind == expected => return Ok(answer),
                Some(other) => bail!("commd answered {other:?} where {expected} was due"),
                None => {}
            }
        }
    }
}
