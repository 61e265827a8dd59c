//! ECS beside JetStream. A message counts once it has been synced at both servers, taken in order and acknowledged.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Bench, Contender, Metric};
use crate::connection::{Connection, Endpoint, Wait};
use crate::load::Sample;
use crate::protocol::durable::{DELIVERY, EcsMid, JetStream, SUBJECT, Sender, TAKE_WINDOW};
use crate::protocol::{Answer, Event, Session};
use crate::report::{Finding, Goal};
use crate::system::imip::{Cluster, FAR, Layout, NEAR};
use crate::system::nats::{TLS, start_server, write_certificates};
use crate::system::{CpuMeter, Server, Site, free_address};
use crate::{clock, interrupt};

const MESSAGE_BYTES: usize = 1024;
const IN_FLIGHT: u64 = 128;
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn ecs(bench: &Bench) -> Result<Vec<Finding>> {
    let (_site, mut jetstream) = start_jetstream()?;
    let (_cluster, mut ecs) = start_ecs(bench)?;
    let contenders = [
        Contender::new("ECS", |duration| ecs.measure(duration)),
        Contender::new("JetStream", |duration| jetstream.measure(duration)),
    ];
    let [ours, theirs] = bench.alternate(Metric::Rate, contenders)?;
    Ok(vec![Finding::ratio("rate", ours, theirs, Goal::at_least(2.0))])
}

/// Node, mux, hub, hub, mux, node.
fn start_ecs(bench: &Bench) -> Result<(Cluster, Pipeline)> {
    let mut cluster = Cluster::start(&bench.programs, Layout::TWO_HUBS)?;
    let (ecs, ecstool) = (bench.programs.locate("ecs")?, bench.programs.locate("ecstool")?);
    let (near, far) = (cluster.near[0].clone(), cluster.far[0].clone());
    for (node, mux, partner, deployment) in [("AA", &near, "BB", FAR), ("BB", &far, "AA", NEAR)] {
        let site = &mut cluster.site;
        site.run(&ecs, ["--dat-dir", node, "init", node, "--socket", &mux.socket.to_string_lossy()])?;
        site.run(&ecstool, ["--dat-dir", node, "-a", partner, &format!("{deployment}/s0")])?;
        site.start(&format!("ecs {node}"), &ecs, ["--dat-dir", node, "run"])?;
        site.once_ready(|| {
            let log = std::fs::read_to_string(site.path(&format!("{node}/ecs.log")))?;
            ensure!(log.contains("connected to the mux"), "{node} has not reached its mux");
            Ok(())
        })?;
    }
    let sender = Connection::open(&near.endpoint(), Box::new(EcsMid::sender("AA", "BB")) as Box<dyn Sender>)?;
    let consumer = Connection::open(&far.endpoint(), Box::new(EcsMid::consumer("BB", "AA")) as Box<dyn Session>)?;
    let servers = cluster.site.servers().to_vec();
    Ok((cluster, Pipeline { sender, consumer, servers, sent: 0 }))
}

/// Two servers with one TLS link between them, which spares NATS two hops: a stream at one, its mirror at the other.
fn start_jetstream() -> Result<(Site, Pipeline)> {
    let (mut site, leaves) = (Site::new()?, free_address()?);
    write_certificates(&site)?;
    let mut start = |domain: &str, link: String| {
        let store = format!("jetstream {{ store_dir: \"{domain}\", domain: {domain}, sync_interval: always }}");
        start_server(&mut site, domain, &format!("{store}\nleafnodes {{ {link} }}")).map(|(_, endpoint)| endpoint)
    };
    let near = start("near", format!("listen: \"{leaves}\", compression: off, {TLS}"))?;
    let far = start("far", format!("remotes: [{{ url: \"tls://{leaves}\", compression: off, {TLS} }}]"))?;
    let consumer = format!(
        r#"{{"stream_name":"IN","config":{{"durable_name":"app","deliver_subject":"{DELIVERY}","ack_policy":"all",
            "max_ack_pending":{TAKE_WINDOW}}}}}"#
    );
    for (server, call, body) in [
        (
            &near,
            "$JS.API.STREAM.CREATE.OUT",
            &*format!(r#"{{"name":"OUT","subjects":["{SUBJECT}"],"storage":"file"}}"#),
        ),
        (&far, "$JS.near.API.STREAM.INFO.OUT", ""),
        (
            &far,
            "$JS.API.STREAM.CREATE.IN",
            r#"{"name":"IN","storage":"file","mirror":{"name":"OUT","external":{"api":"$JS.near.API"}}}"#,
        ),
        (&far, "$JS.API.CONSUMER.DURABLE.CREATE.IN.app", &consumer),
    ] {
        site.once_ready(|| call_api(server, call, body))?;
    }
    let sender = Connection::open(&near, Box::<JetStream>::default() as Box<dyn Sender>)?;
    let consumer = Connection::open(&far, Box::new(JetStream::consumer()) as Box<dyn Session>)?;
    let servers = site.servers().to_vec();
    Ok((site, Pipeline { sender, consumer, servers, sent: 0 }))
}

fn call_api(server: &Endpoint, subject: &str, body: &str) -> Result<()> {
    let mut connection = Connection::open(server, Box::<JetStream>::default())?;
    connection.session.request(subject, 1, body.as_bytes(), &mut connection.output);
    connection.wait_for(TIMEOUT, |_| true).with_context(|| format!("asking JetStream {subject}"))
}

/// The two ends of one system.
struct Pipeline {
    sender: Connection<dyn Sender>,
    consumer: Connection<dyn Session>,
    servers: Vec<Server>,
    sent: u64,
}

impl Pipeline {
    /// Sends for `duration`, and waits until the last message is acknowledged at the far end.
    fn measure(&mut self, duration: Duration) -> Result<Sample> {
        let servers = self.servers.clone();
        let (meter, own_cpu, began) = (CpuMeter::start(&servers)?, clock::own_cpu(), clock::now());
        let [mut stored, mut taken, mut acknowledged] = [self.sent; 3];
        let (mut sample, mut body) = (Sample::default(), [0; MESSAGE_BYTES]);
        fastrand::fill(&mut body);
        loop {
            interrupt::check()?;
            let now = clock::now();
            ensure!(now < began + duration + TIMEOUT, "only {acknowledged} of {} messages got through", self.sent);
            if now >= began + duration && stored.min(acknowledged) == self.sent {
                break;
            }
            while now < began + duration && self.sent < (stored + IN_FLIGHT).min(acknowledged + TAKE_WINDOW) {
                self.sent += 1;
                body[..8].copy_from_slice(&self.sent.to_le_bytes());
                body[8..16].copy_from_slice(&(now.as_nanos() as u64).to_le_bytes());
                self.sender.session.send(self.sent, &body, &mut self.sender.output)?;
            }
            self.exchange()?;
            self.sender.handle_input(&mut |_| stored += 1)?;
            let now = clock::now();
            self.consumer.handle_input(&mut |event| match event {
                Event::Answer(_, Answer::Body(message, _)) => {
                    taken += 1;
                    match message.as_chunks::<8>().0 {
                        [number, time, ..] if u64::from_le_bytes(*number) == taken && message[16..] == body[16..] => {
                            sample.latency.record(now.saturating_sub(Duration::from_nanos(u64::from_le_bytes(*time))));
                        }
                        _ => *sample.failures.entry("a wrong message, or out of order".into()).or_default() += 1,
                    }
                }
                Event::Answer(count, _) => acknowledged = acknowledged.max(count),
                Event::Greeted => {}
            })?;
        }
        let (elapsed, client_cpu) = (clock::now() - began, clock::own_cpu() - own_cpu);
        Sample { elapsed, server_cpu: Some(meter.read()?), client_cpu, ..sample }.without_failures()
    }

    /// Writes what there is, waits briefly for either end, and reads.
    fn exchange(&mut self) -> Result<()> {
        let interest = |is_flushed| if is_flushed { PollFlags::IN } else { PollFlags::IN | PollFlags::OUT };
        let interests = [interest(self.sender.flush(Wait::No)?), interest(self.consumer.flush(Wait::No)?)];
        let mut ends = [PollFd::new(&self.sender, interests[0]), PollFd::new(&self.consumer, interests[1])];
        match poll(&mut ends, Some(&Timespec { tv_sec: 0, tv_nsec: 20_000_000 })) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        self.sender.read(Wait::No)?;
        self.consumer.read(Wait::No)
    }
}
