//! The two ends of one link, for `distance.py` beside this file to measure across an emulated path.
//!
//! `distance serve FOLDER ADDRESS` makes identities in the folder, and answers each request with the bytes it asks for.
//! `distance fetch FOLDER ADDRESS quic|tls WARM_UP SECONDS` keeps large responses coming, and times small ones beside
//! them. It prints Mbit/s, then the median and the 99th percentile of the small ones in milliseconds.

use std::collections::HashMap;
use std::error::Error;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use imip_link::{Connection, Credentials, Driver, DriverConfig, NetworkListener, StateFolder};
use imip_wire::machine::{Action, Event, Machine, Outbox, Transport};
use imip_wire::{Identity, Kind, Message, Now};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

const LARGE_BYTES: usize = 256 << 10;
const LARGE_IN_FLIGHT: usize = 32;
const SMALL_BYTES: usize = 400;
const SMALL_EVERY: Duration = Duration::from_millis(10);

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", folder, address] => serve(Path::new(folder), address),
        ["fetch", folder, address, transport, warm_up, seconds] => {
            let transport = if transport == "tls" { Transport::Tls } else { Transport::Quic };
            let [warm_up, length] = [warm_up.parse()?, seconds.parse()?].map(Duration::from_secs);
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let credentials = Credentials::load(Path::new(folder).join("admin"))?;
            let hub = runtime.block_on(Connection::dial(&address.parse()?, &credentials, Some(transport)))?;
            runtime.block_on(fetch(hub, warm_up, length))
        }
        _ => Err("run wire/link/examples/distance.py".into()),
    }
}

struct Origin {
    body: Bytes,
    out: Outbox,
}

impl Machine for Origin {
    fn handle(&mut self, _: Now, event: Event) {
        if let Event::Received(link, request) = event {
            let bytes = if request.fields.get("size") == Some("large") { LARGE_BYTES } else { SMALL_BYTES };
            let response = Message::new(Kind::Response).with_body(self.body.slice(..bytes));
            self.out.send(link, response.answering(request.my_ref));
        }
    }

    fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    fn deadline(&self) -> imip_wire::Instant {
        imip_wire::Instant::NEVER
    }

    fn accepts_input(&self, _: imip_wire::machine::LinkId) -> bool {
        true
    }
}

fn serve(folder: &Path, address: &str) -> Result<(), Box<dyn Error>> {
    let ca = Ca::init(folder.join("ca"))?;
    ca.issue(&Identity::Hub("h1".parse()?), folder.join("hub"), DEFAULT_VALIDITY)?;
    ca.issue(&Identity::Admin("root".parse()?), folder.join("admin"), DEFAULT_VALIDITY)?;
    let mut config =
        DriverConfig::new(Credentials::load(folder.join("hub"))?, StateFolder::open(folder.join("state"))?);
    config.network = Some(NetworkListener::bind(address.parse()?)?);
    let driver = Driver::new(config, Origin { body: vec![0; LARGE_BYTES].into(), out: Outbox::default() })?;
    println!("listening");
    driver.run();
    Ok(())
}

async fn fetch(mut hub: Connection, warm_up: Duration, length: Duration) -> Result<(), Box<dyn Error>> {
    let large = Message::new(Kind::Request).asking(0).with("size", "large");
    (0..LARGE_IN_FLIGHT).for_each(|_| hub.queue(&large));
    let (start, mut ticks) = (Instant::now() + warm_up, interval(SMALL_EVERY));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let (mut asked, mut last_ref, mut waits, mut bytes) = (HashMap::new(), 0, Vec::new(), 0);
    loop {
        tokio::select! {
            () = sleep_until(start + length) => break,
            _ = ticks.tick() => {
                last_ref += 1;
                asked.insert(last_ref, Instant::now());
                hub.send(&Message::new(Kind::Request).asking(last_ref)).await?;
            }
            response = hub.receive() => {
                let (response, counts) = (response?, Instant::now() >= start);
                bytes += if counts { response.body.len() } else { 0 };
                match response.answers().and_then(|reference| asked.remove(&reference)) {
                    Some(since) => waits.extend(counts.then(|| since.elapsed())),
                    None => hub.send(&large).await?,
                }
            }
        }
    }
    waits.sort();
    let percentile =
        |percent: usize| waits.get(waits.len() * percent / 100).map_or(f64::NAN, |wait| wait.as_secs_f64() * 1e3);
    println!("{} {} {}", bytes as f64 * 8e-6 / length.as_secs_f64(), percentile(50), percentile(99));
    Ok(())
}
