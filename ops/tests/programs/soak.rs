//! A long run of churn and faults, through which one hub and one mux must not grow.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use imip_wire::{Kind, Message};

use crate::harness::{Audit, Cluster, Count, Crowd, Mid, Node, Origin, eventually, request, response};

/// Small enough that the blobs, about 40 MiB in all, push each other out all the time.
const CACHE: &str = "--cache-size 2MiB";
const BLOBS: u32 = 4096;

/// What the allocator may keep after a burst that came late in the run.
const SLACK_KIB: u64 = 1024;
/// The links of a mux that is moving or a hub that is being dialled.
const SLACK_DESCRIPTORS: u64 = 3;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Terminate,
    Pause(Duration),
}

struct Site {
    audit: Audit,
    counts: Vec<Count>,
    churn: Crowd,
    origins: Vec<Origin>,
    /// The first is spared.
    hubs: [Node; 3],
    /// The first is spared. The second has the audit's other reader and writer, so it is only ever paused.
    muxes: [Node; 4],
    cluster: Cluster,
}

impl Site {
    fn start(random: &mut Rng) -> Self {
        let cluster = Cluster::new();
        let hubs: [Node; 3] = cluster.hubs(CACHE);
        let muxes = [("vic/adm1", 0), ("snc/web1", 1), ("vic/adm2", 1), ("vic/adm3", 2)]
            .map(|(name, hub)| cluster.mux(name, &hubs[hub], CACHE));
        let (audit, churn) = Default::default();
        let mut site = Self { audit, counts: Vec::new(), churn, origins: Vec::new(), hubs, muxes, cluster };
        [0, 2, 3].into_iter().for_each(|mux| site.serve(mux));
        for mux in &site.muxes[..2] {
            site.counts.extend([site.audit.read(mux), site.audit.read_in_process(mux), site.audit.write(mux)]);
            site.counts.push(site.audit.read_in_python(mux));
            site.churn.add(fetch_and_clean_blobs(mux, random.fork()));
        }
        site.churn.add(come_and_go(&site.muxes[0], random.fork()));
        site
    }

    fn serve(&mut self, mux: usize) {
        self.audit.serve(&self.muxes[mux]);
        self.origins.push(Mid::serving(&self.muxes[mux], "blob", 8).answer_with(|request| {
            let number = request.fields.get("identifier").unwrap().rsplit(' ').next().unwrap().parse().unwrap();
            response(blob(number), 600)
        }));
    }

    fn strike(&mut self, random: &mut Rng) {
        // Pauses fall on both sides of a lease, and of the time after which a silent link is given up.
        let pause = Fault::Pause(Duration::from_millis(random.u64(500..6000)));
        let fault = [Fault::Kill, Fault::Terminate, pause][random.usize(..3)];
        match random.usize(1..=5) {
            hub @ (1 | 2) => inflict(fault, &mut self.hubs[hub]),
            3 => inflict(pause, &mut self.muxes[1]),
            victim => {
                inflict(fault, &mut self.muxes[victim - 2]);
                if !matches!(fault, Fault::Pause(_)) {
                    self.serve(victim - 2);
                }
            }
        }
    }

    fn await_full_service(&self) {
        self.cluster.await_topology(&self.hubs[0], "every node is back and caching", |report| {
            report.hubs.iter().all(|hub| hub.up && hub.caching)
                && report.servers.iter().filter(|server| server.caching).count() == self.muxes.len()
        });
        self.audit.await_more("there are hits and confirmed cleans", &self.counts);
        self.churn.progress();
    }

    /// Without this, every mux would end up on the hub that never fails.
    fn move_a_mux(&self, random: &mut Rng) {
        let (mux, hub) = (&self.muxes[random.usize(..self.muxes.len())], &self.hubs[random.usize(..self.hubs.len())]);
        let arguments = format!("reconnect {} --to {}", mux.name, hub.address);
        eventually(&arguments, || self.cluster.control(&self.hubs[0], &arguments).status.filter(|status| *status == 0));
    }
}

fn inflict(fault: Fault, node: &mut Node) {
    println!("{fault:?} {}", node.name);
    match fault {
        Fault::Kill => node.restart(),
        Fault::Terminate => {
            node.terminate();
            node.restart();
        }
        Fault::Pause(length) => {
            node.pause();
            sleep(length);
            node.resume();
        }
    }
}

/// Up to 20 KiB, so that some take the bulk lane.
fn blob(number: u32) -> Vec<u8> {
    number.to_le_bytes().repeat(number as usize * 5 / 4)
}

fn fetch_and_clean_blobs(mux: &Node, mut random: Rng) -> impl FnMut() + use<> {
    let mut mid = Mid::new(mux);
    move || {
        let number = random.u32(..BLOBS);
        let identifier = format!("vic {number}");
        let answer = mid.call(request("blob", &identifier).with("idempotent", "yes"));
        assert!(answer.kind == Kind::Response && answer.body == blob(number), "{identifier}: {:?}", answer.fields);
        if random.u32(..50) == 0 {
            mid.begin(Message::new(Kind::CacheClean).with("type", "blob").with("identifier", identifier));
            assert_eq!(mid.receive().kind, Kind::Cleaned);
        }
        sleep(Duration::from_millis(20));
    }
}

/// Mids with names that never recur, which leave with a request in hand, one unanswered and one half written.
fn come_and_go(mux: &Node, mut random: Rng) -> impl FnMut() + use<> {
    let socket = mux.address.clone();
    move || {
        let (mut mid, name) = (Mid::connect(&socket), format!("visit{}", random.u64(..)));
        assert_eq!(
            mid.call(Message::new(Kind::HelloMid).with("capacity", 1).with("serves", &name)).kind,
            Kind::Welcome
        );
        mid.begin(request(&name, "vic").with("server", "adm1"));
        assert_eq!(mid.receive().kind, Kind::Request);
        mid.begin(request("object", &name));
        mid.send_bytes(b"request . 9\nbody_length: 100000\n\nthe beginning");
        sleep(Duration::from_millis(100));
    }
}

/// Leaves out the first third as warming up, and compares the medians of the other two.
fn assert_flat(what: &str, samples: impl Iterator<Item = u64>, slack: u64) {
    let mut samples: Vec<u64> = samples.collect();
    let third = samples.len() / 3;
    assert!(third > 0, "the run was too short to judge; raise SOAK_MINUTES");
    let medians = samples.rchunks_exact_mut(third).map(|part| *part.select_nth_unstable(third / 2).1);
    let [late, middle] = medians.take(2).collect::<Vec<_>>()[..] else { unreachable!() };
    println!("{what}: {middle} in the middle third, {late} in the last, at most {}", samples.iter().max().unwrap());
    assert!(late <= middle + slack, "{what} grew");
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

#[test]
#[ignore = "runs for SOAK_MINUTES, 20 by default"]
fn memory_and_descriptors_stay_flat_through_churn_and_faults() {
    let (length, seed) = (Duration::from_secs(60 * setting("SOAK_MINUTES", 20)), setting("SOAK_SEED", 1));
    let mut random = Rng::with_seed(seed);
    let mut site = Site::start(&mut random);
    let (start, mut samples) = (Instant::now(), Vec::new());
    site.await_full_service();
    while start.elapsed() < length {
        site.strike(&mut random);
        site.await_full_service();
        site.move_a_mux(&mut random);
        // Time for the caches to fill again.
        sleep(Duration::from_secs(5));
        let sample = [&site.hubs[0], &site.muxes[0]].map(|node| (node.resident_kib(), node.descriptors()));
        println!("{:>5} s: KiB and descriptors of the hub and the mux: {sample:?}", start.elapsed().as_secs());
        samples.push(sample);
    }
    site.audit.finish();
    println!("seed {seed}: {} faults, {} steps of churn", samples.len(), site.churn.finish());
    for (index, node) in ["hub", "mux"].into_iter().enumerate() {
        assert_flat(&format!("the {node}'s KiB"), samples.iter().map(|sample| sample[index].0), SLACK_KIB);
        assert_flat(&format!("the {node}'s descriptors"), samples.iter().map(|it| it[index].1), SLACK_DESCRIPTORS);
    }
}
