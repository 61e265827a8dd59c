//! `mi_proxy` beside nginx and Varnish.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::speed::beside_the_better;
use super::{Bench, Contender, Metric};
use crate::interrupt;
use crate::load::Sample;
use crate::report::{Finding, Goal, Side, Unit};
use crate::system::imip::{Cluster, Layout};
use crate::system::web::{Application, Browser, PAGE_BYTES, WebCache};
use crate::system::{CpuMeter, Server, Site, WRK};

/// How many caches there are in the race, and as many writers.
const SERVERS: usize = 3;

pub(super) fn hit(bench: &Bench) -> Result<Vec<Finding>> {
    let (application, mut peers) = (Application::start()?, Site::new()?);
    let mut cluster = Cluster::start(&bench.programs, Layout { far_muxes: 0, ..Layout::ONE_HUB })?;
    let imip = WebCache::imip(&bench.programs, &mut cluster, 0, &application)?;
    let (nginx, varnish) = (WebCache::nginx(&mut peers, &application)?, WebCache::varnish(&mut peers, &application)?);
    let (site, application) = (&peers, &application);
    let sides = [
        (&imip, cluster.site.servers().to_vec()),
        (&nginx, nginx.server.family()),
        (&varnish, varnish.server.family()),
    ];
    let contenders = sides.map(|(cache, servers)| {
        Contender::new(cache.name, move |duration| run_wrk(site, cache, &servers, application, duration))
    });
    let sides = bench.alternate(Metric::Rate, contenders)?;
    // wrk's own time is not measured.
    let sides = sides.map(|side| Side { client_cpu_micros: None, ..side });
    Ok(beside_the_better(sides, Goal::at_least(1.0).aiming(1.5)))
}

/// Writers race each other's reads. After each answered write, its writer reads the page from every cache.
pub(super) fn stale(bench: &Bench) -> Result<Vec<Finding>> {
    let (application, mut peers, writes) = (Application::start()?, Site::new()?, bench.scaled(500));
    let mut cluster =
        Cluster::start(&bench.programs, Layout { hubs: 3, near_muxes: SERVERS, far_muxes: 0, cache_bytes: None })?;
    let proxies = (0..SERVERS).map(|mux| WebCache::imip(&bench.programs, &mut cluster, mux, &application));
    let proxies = proxies.collect::<Result<Vec<_>>>()?;
    let varnishes = (0..SERVERS).map(|_| WebCache::varnish(&mut peers, &application)).collect::<Result<Vec<_>>>()?;

    let reads = writes * (SERVERS * SERVERS) as u64;
    let describe = |caches: &[WebCache], purges| {
        let before = application.fetches();
        let stale = race(caches, writes, purges)?;
        anyhow::Ok((
            stale,
            format!("{stale} of {reads} reads were stale, with {} fetches", application.fetches() - before),
        ))
    };
    let ((stale, ours), (_, theirs)) = (describe(&proxies, false)?, describe(&varnishes, true)?);
    let finding = Finding::single("stale pages", stale as f64, Unit::Count, Goal::at_most(0.0));
    Ok(vec![finding.noting(format!("IMIP: {ours}")).noting(format!("Varnish with a purge to each: {theirs}"))])
}

/// Gives the number of stale reads. With `purges`, a write counts as answered once every cache has answered a purge.
fn race(caches: &[WebCache], writes: u64, purges: bool) -> Result<u64> {
    let writer = |own: usize| {
        let mut browsers = caches.iter().map(|cache| Browser::to(cache.address)).collect::<Result<Vec<_>>>()?;
        let (mut stale, mut random) = (0, fastrand::Rng::with_seed(own as u64));
        for _ in 0..writes {
            interrupt::sleep(Duration::from_micros(random.u64(..10_000)))?;
            let written = browsers[own].number("POST")?;
            for browser in browsers.iter_mut().filter(|_| purges) {
                browser.ask("PURGE")?;
            }
            for browser in &mut browsers {
                stale += u64::from(browser.number("GET")? < written);
            }
        }
        anyhow::Ok(stale)
    };
    std::thread::scope(|scope| {
        let writers: Vec<_> = (0..caches.len()).map(|own| scope.spawn(move || writer(own))).collect();
        writers.into_iter().map(|writer| writer.join().map_err(|_| anyhow!("a writer has panicked"))?).sum()
    })
}

fn run_wrk(
    site: &Site,
    cache: &WebCache,
    servers: &[Server],
    application: &Application,
    duration: Duration,
) -> Result<Sample> {
    ensure!(Browser::to(cache.address)?.ask("GET")?.len() == PAGE_BYTES, "{} sent a wrong page", cache.name);
    let (seconds, url) = (format!("-d{}s", duration.as_secs().max(1)), format!("http://{}/page", cache.address));
    let (fetches, cpu) = (application.fetches(), CpuMeter::start(servers)?);
    let output = site.run(&WRK.locate()?, ["-t1", "-c32", "-HHost: shop.test", &seconds, &url])?;
    let (server_cpu, output) = (Some(cpu.read()?), String::from_utf8_lossy(&output));
    ensure!(!output.contains("Non-2xx"), "{} answered with errors: {output}", cache.name);
    let figure = |marker: &str, word: usize| {
        let line = output.lines().find(|line| line.contains(marker));
        line.and_then(|line| line.split_whitespace().nth(word)?.parse::<f64>().ok()).context("wrk printed no figures")
    };
    let (count, rate) = (figure(" requests in ", 0)?, figure("Requests/sec:", 1)?);
    let misses = (application.fetches() - fetches) as f64;
    ensure!(misses <= count / 10.0, "{misses} of {count} answers of {} were not hits", cache.name);
    let mut sample = Sample { elapsed: Duration::try_from_secs_f64(count / rate)?, server_cpu, ..Sample::default() };
    // Only their number is used.
    (0..count as u64).for_each(|_| sample.latency.record(Duration::ZERO));
    Ok(sample)
}
