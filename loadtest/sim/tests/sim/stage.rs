//! The cluster that every scenario starts from, and the words that scenarios are written in.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use imip_cache::Limits;
use imip_sim::{Answer, CallId, Conditions, Item, Manner, NodeId, Question, Scope, World, check};
use imip_wire::control::{Forget, MoveServer, NotCaching};

/// Each scenario is run with this many seeds, which vary its delays and who notices what first.
const RUNS: u64 = 8;

/// The object that the scenarios are about.
pub(crate) const PAGE: u32 = 1;
/// One that they leave alone.
pub(crate) const OTHER: Item = Item::Object(2);

/// A hub, with one mux and a mid there that asks.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    pub(crate) hub: NodeId,
    pub(crate) mux: NodeId,
    pub(crate) mid: NodeId,
}

/// A cluster at rest. The first hub also has the mux `vic/adm1`, whose mid is the origin of every object.
pub(crate) struct Stage {
    world: World,
    pub(crate) vic: NodeId,
    pub(crate) origin: NodeId,
    limits: Limits,
    last_object: u32,
}

/// Runs a scenario on a cluster of `N` hubs, and has the checkers judge it. `IMIP_SIM_TRACE=SEED` traces one run.
pub(crate) fn scenario<const N: usize>(plot: impl Fn(&mut Stage, [Site; N])) {
    scenario_with(Limits::HUB, plot);
}

/// The same, with these limits at every daemon.
pub(crate) fn scenario_with<const N: usize>(limits: Limits, plot: impl Fn(&mut Stage, [Site; N])) {
    let traced = std::env::var("IMIP_SIM_TRACE").ok().and_then(|seed| seed.parse().ok());
    for seed in traced.map_or(0..RUNS, |seed| seed..seed + 1) {
        println!("seed {seed}");
        let mut world = World::new(seed, Conditions::default());
        if traced.is_some() {
            world.trace_to(Box::new(|line| println!("{line}")));
        }
        let hubs = [(); N].map(|()| world.plan_hub().unwrap());
        for (index, hub) in hubs.into_iter().enumerate() {
            world.set_peers(hub, &hubs[..index.min(1)]);
            world.configure_hub(hub, |config| config.limits = limits);
            world.start(hub);
        }
        let vic = world.add_mux("vic/adm1", &hubs[..1]).unwrap();
        let origin = world.add_mid(vic, Manner::origin());
        let mut stage = Stage { world, vic, origin, limits, last_object: 100 };
        let sites = std::array::from_fn(|index| stage.add_site(hubs[index]));
        stage.settle().unwrap();
        // New hubs are wary for one lease. After that, each run starts at another point between two heartbeats.
        stage.pass(2.0 + 0.5 * seed as f64 / RUNS as f64);
        plot(&mut stage, sites);
        stage.check().unwrap();
    }
}

pub(crate) const fn secs(seconds: f64) -> Duration {
    Duration::from_millis((seconds * 1000.0) as u64)
}

impl Stage {
    /// Adds a mux and a mid at a hub.
    pub(crate) fn add_site(&mut self, hub: NodeId) -> Site {
        let name = format!("snc/web{}", self.muxes().count());
        let mux = self.world.add_mux_with(&name, &[hub], |config| config.limits = self.limits).unwrap();
        Site { hub, mux, mid: self.add_mid(mux, Manner::asker()) }
    }

    /// Adds another mid at a site.
    pub(crate) fn add_mid_at(&mut self, site: Site, manner: Manner) -> Site {
        let mid = self.add_mid(site.mux, manner);
        self.pass(0.05);
        Site { mid, ..site }
    }

    /// Asks for an item, and waits for as long as it takes.
    pub(crate) fn get(&mut self, site: Site, item: Item) -> Answer {
        self.call(site.mid, Question::get(item))
    }

    /// Whether a site's mux answers a read of this item from its cache.
    pub(crate) fn has_cached(&mut self, site: Site, item: Item) -> bool {
        self.get(site, item).hit() == Some(self.name(site.mux))
    }

    /// How often mids have computed this item.
    pub(crate) fn fetches(&self, item: Item) -> usize {
        self.history().works_on(item).count()
    }

    pub(crate) fn change_origin(&mut self, change: impl FnOnce(&mut Manner)) {
        self.world.change_manner(self.origin, change);
    }

    pub(crate) fn clean_all(&mut self, site: Site, scope: Scope) {
        assert_eq!(self.call(site.mid, Question::clean_all(scope)), Answer::Confirmed);
    }

    /// Lets time pass until the very moment at which a daemon has begun a round.
    pub(crate) fn await_round(&mut self, daemon: NodeId) {
        assert!(self.run_until(secs(1.0), |world| world.status(daemon).unwrap().queues.rounds > 0));
    }

    /// Reads the page. The checkers judge the answer, which may well be an error.
    pub(crate) fn read(&mut self, site: Site) -> Answer {
        self.call(site.mid, Question::read(PAGE).within(secs(0.5)))
    }

    /// Gets the page into the caches on the way to each site.
    pub(crate) fn warm(&mut self, sites: &[Site]) {
        for site in sites {
            assert!(self.call(site.mid, Question::read(PAGE)).is_response());
            assert_eq!(self.read(*site).hit(), Some(self.name(site.mux)));
        }
    }

    /// A read of an object that no cache has.
    pub(crate) fn novelty(&mut self) -> Question {
        self.last_object += 1;
        Question::read(self.last_object)
    }

    /// Starts a read of the page that takes the origin this long.
    pub(crate) fn begin_slow_read(&mut self, site: Site, seconds: f64) -> CallId {
        self.begin_slow(site, Question::read(PAGE), seconds)
    }

    pub(crate) fn begin_slow(&mut self, site: Site, question: Question, seconds: f64) -> CallId {
        self.set_work(seconds);
        let call = self.ask(site.mid, question);
        assert!(self.run_until(secs(1.0), |world| world.history().works_for(call).count() == 1));
        self.set_work(0.001);
        call
    }

    pub(crate) fn set_work(&mut self, seconds: f64) {
        self.world.change_manner(self.origin, |manner| manner.work = secs(seconds));
    }

    /// Starts a clean of the page, and gives it the time to reach everyone who is not held up.
    pub(crate) fn begin_clean(&mut self, site: Site) -> CallId {
        let call = self.ask(site.mid, Question::clean(PAGE));
        self.pass(0.02);
        call
    }

    pub(crate) fn try_clean(&mut self, site: Site) -> Answer {
        self.call(site.mid, Question::clean(PAGE))
    }

    pub(crate) fn clean(&mut self, site: Site) {
        assert_eq!(self.try_clean(site), Answer::Confirmed);
    }

    pub(crate) fn confirm(&mut self, clean: CallId) {
        assert_eq!(self.wait(clean), Answer::Confirmed);
    }

    /// Lets time pass until the call is answered, or for `limit`. Requests from `site` keep its links from falling
    /// silent, though their control lanes may stand still.
    pub(crate) fn chatter(&mut self, site: Site, call: CallId, limit: f64) {
        let end = self.now() + secs(limit);
        while self.now() < end && self.answer(call).is_none() {
            let (question, step) = (self.novelty(), secs(0.3).min(end - self.now()));
            self.ask(site.mid, question);
            self.run_until(step, |world| world.answer(call).is_some());
        }
    }

    /// Has each site send a read and the `others`, every 50 ms for so many seconds. Returns the calls.
    pub(crate) fn keep_asking(&mut self, sites: &[Site], others: &[Question], seconds: f64) -> Vec<CallId> {
        let (end, mut calls) = (self.now() + secs(seconds), Vec::new());
        while self.now() < end {
            for site in sites {
                let questions = [&[self.novelty()], others].concat();
                calls.extend(questions.into_iter().map(|question| self.ask(site.mid, question)));
            }
            self.pass(0.05);
        }
        calls
    }

    /// Waits for calls that must all succeed, and returns the longest that one took.
    pub(crate) fn all_succeed(&mut self, calls: &[CallId]) -> Duration {
        for call in calls {
            let answer = self.wait(*call);
            assert!(answer.is_response() || answer == Answer::Confirmed, "call {call} got {answer:?}");
        }
        calls.iter().map(|call| self.took(*call)).max().unwrap()
    }

    pub(crate) fn took(&self, call: CallId) -> Duration {
        self.history().calls[call].took().unwrap()
    }

    pub(crate) fn pass(&mut self, seconds: f64) {
        self.run_for(secs(seconds));
    }

    /// Cuts these sites off from all others. The origin goes with the first hub.
    pub(crate) fn split_off(&mut self, sites: &[Site]) {
        let mut inside: Vec<NodeId> = sites.iter().flat_map(|site| [site.hub, site.mux]).collect();
        inside.extend(self.hubs().next().filter(|first| inside.contains(first)).map(|_| self.vic));
        let outside: Vec<NodeId> = self.hubs().chain(self.muxes()).filter(|node| !inside.contains(node)).collect();
        self.cut(&inside, &outside);
    }

    /// Cuts a mux off from every hub.
    pub(crate) fn isolate(&mut self, mux: NodeId) {
        let hubs: Vec<NodeId> = self.hubs().collect();
        self.cut(&[mux], &hubs);
    }

    /// Closes the links between two daemons, so that both know it, and keeps them apart.
    pub(crate) fn part(&mut self, a: NodeId, b: NodeId) {
        self.close_links(a, b);
        self.cut(&[a], &[b]);
        self.pass(0.01);
    }

    /// Sends SIGTERM and waits for the exit.
    pub(crate) fn stop(&mut self, daemon: NodeId) {
        self.terminate(daemon);
        assert!(self.run_until(secs(5.0), |world| !world.is_running(daemon)), "it is still draining");
    }

    pub(crate) fn restart(&mut self, daemon: NodeId) {
        self.crash(daemon);
        self.start(daemon);
        self.pass(0.001);
    }

    pub(crate) fn command(&mut self, hub: NodeId, question: Question) -> Answer {
        let admin = self.add_admin(hub).unwrap();
        self.call(admin, question)
    }

    pub(crate) fn forget(&mut self, at: NodeId, hub: NodeId) -> Answer {
        let hub = self.name(hub).parse().unwrap();
        self.command(at, Question::command(&Forget { hub }))
    }

    pub(crate) fn reconnect(&mut self, at: NodeId, mux: NodeId, to: NodeId) -> Answer {
        let order = MoveServer { server: self.name(mux).parse().unwrap(), to: self.address(to), relays: None };
        self.command(at, Question::command(&order))
    }

    /// The name of the hub that a mux is using.
    pub(crate) fn hub_of(&self, mux: NodeId) -> Option<String> {
        self.status(mux)?.links.first().map(|link| link.peer.replace("hub ", ""))
    }

    pub(crate) fn not_caching(&self, daemon: NodeId) -> Option<NotCaching> {
        self.status(daemon).unwrap().not_caching
    }

    pub(crate) fn warns_of(&self, daemon: NodeId, words: &str) -> bool {
        self.status(daemon).unwrap().warnings.iter().any(|warning| warning.to_string().contains(words))
    }

    /// Heals the cluster, and reads the page at these sites. Even cleans that were not confirmed must have run by then.
    pub(crate) fn recover_and_read(&mut self, sites: &[Site]) {
        self.heal();
        self.settle().unwrap();
        let rested = self.now();
        sites.iter().for_each(|site| assert!(self.read(*site).is_response()));
        check::kept_cleans_have_run(&self.history(), rested).unwrap();
    }
}

impl Deref for Stage {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Stage {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}
