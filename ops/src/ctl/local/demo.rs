//! `imipctl demo`. Every time that it shows is measured, and every claim that it makes is checked.

use std::fmt::Display;
use std::fs;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use imip_client::{Client, Options, Request};
use imip_wire::report::TopologyReport;
use imip_wire::{Address, Pattern};
use tokio::time::sleep;

use super::cluster::{Cluster, Logs};
use crate::ctl::style::{BAD, FAINT, GOOD, STRONG, WARNING, paint};
use crate::ctl::tree;
use crate::daemon::Lifecycle;
use crate::exit::{Stop, print};

const IDENTIFIER: &str = "vic moeps MiniForum 1004";
const KEY: &str = "MiniForum 1004";
const FILE: &str = "moeps/MiniForum/1004";
const VERSIONS: [&str; 3] = ["Picnic on Friday.", "Picnic on Sunday.", "No picnic: rain."];
const HITS: usize = 1000;
/// Time to read a scene before the next, when someone is watching.
const BREATH: Duration = Duration::from_millis(1200);
/// How long it waits for a cache to work.
const TIMEOUT: Duration = Duration::from_secs(30);

const PICTURE: &str = "   reader ─── mux snc/web1 ═══ h1 ════════ h3 ═══ mux vic/adm1 ─── files
                                ╚═══ h2 ═══╝";

/// The cluster once it runs, and the two mids that act in it.
struct Stage<'a> {
    cluster: &'a mut Cluster,
    /// The hub that is never stopped.
    h3: Address,
    reader: Client,
    editor: Client,
    file: PathBuf,
    /// What the file holds.
    current: &'static str,
}

struct Reading {
    took: Duration,
    cache: Option<String>,
}

pub(in crate::ctl) async fn demo() -> Result<(), Stop> {
    let mut lifecycle = Lifecycle::new()?;
    let mut cluster = Cluster::new(Logs::Hidden)?;
    let outcome = tokio::select! {
        outcome = play(&mut cluster) => outcome,
        () = lifecycle.interrupted() => Err(Stop::failed("the demo was interrupted; it has left nothing behind")),
    };
    outcome.and(cluster.close(Duration::ZERO).await)?;
    print(format_args!(
        "\n{} Everything is stopped and removed.\nFor a cluster to play with, run: {} up\n",
        paint(STRONG, "No read failed, and none was stale."),
        super::own_command()
    ))
}

async fn play(cluster: &mut Cluster) -> Result<(), Stop> {
    print(format_args!(
        "{}\n\n{PICTURE}\n\n",
        paint(STRONG, "1. Three hubs and two deployments, each node a process on loopback")
    ))?;
    let mut stage = Stage::set(cluster).await?;

    scene(format_args!("2. The reader in snc asks for a file in vic: object {IDENTIFIER}")).await?;
    stage.show_read().await?;
    stage.show_hits().await?;
    remark("A hit never leaves the reader's server.")?;

    scene("3. The file changes while every hop has the old one cached").await?;
    stage.edit(VERSIONS[1]).await?;
    remark("Once a clean is confirmed, no cache anywhere can answer with the old file.")?;
    stage.show_read().await?;
    stage.show_hits().await?;

    scene("4. The reader's hub crashes").await?;
    stage.crash().await?;

    scene("5. The promise holds with two hubs of three").await?;
    stage.edit(VERSIONS[2]).await?;
    remark("A clean is confirmed only once the missing hub's lease has surely run out.")?;
    stage.show_read().await?;
    stage.show_hits().await?;

    scene("6. What imipctl topology shows now").await?;
    let is_current = |report: &TopologyReport| {
        report.hubs.iter().filter(|hub| hub.caching).count() == 2 && report.servers.iter().all(|server| server.caching)
    };
    let report = stage.cluster.until(&stage.h3, "two hubs cache", is_current).await?;
    print(tree::draw(&report).lines().map(|line| format!("   {line}").trim_end().to_owned() + "\n").collect::<String>())
}

impl<'a> Stage<'a> {
    async fn set(cluster: &'a mut Cluster) -> Result<Self, Stop> {
        let started = Instant::now();
        let h1 = cluster.add_hub("h1", 3, None).await?;
        cluster.add_hub("h2", 3, Some(&h1)).await?;
        let h3 = cluster.add_hub("h3", 3, Some(&h1)).await?;
        cluster
            .until(&h3, "three hubs cache", |report| report.hubs.iter().filter(|hub| hub.caching).count() == 3)
            .await?;

        let [snc, vic, files] = ["snc.sock", "vic.sock", "files"].map(|name| cluster.folder().join(name));
        cluster.add_mux(&"snc/web1".parse().map_err(Stop::failed)?, &h1, &snc).await?;
        cluster.add_mux(&"vic/adm1".parse().map_err(Stop::failed)?, &h3, &vic).await?;
        let file = files.join(FILE);
        fs::create_dir_all(file.parent().unwrap_or(&files))
            .and_then(|()| fs::write(&file, VERSIONS[0]))
            .map_err(Stop::failed)?;
        cluster.add_origin(&vic, &files).await?;
        let is_ready = |report: &TopologyReport| {
            report.servers.iter().filter(|server| server.caching).count() == 2
                && report.servers.iter().any(|server| !server.serves.is_empty())
        };
        cluster.until(&h1, "both muxes cache and the files are served", is_ready).await?;

        // The demo shows what the daemons do, so its reader keeps no copies of its own.
        let reader = Options::new(snc).local_cache_bytes(0).connect().await.map_err(Stop::failed)?;
        let editor = Client::connect(vic).await.map_err(Stop::failed)?;
        line(paint(GOOD, "ready"), Some(started.elapsed()), "with a new CA, and QUIC between the daemons")?;
        Ok(Self { cluster, h3, reader, editor, file, current: VERSIONS[0] })
    }

    /// Fails unless the answer is what the file holds.
    async fn read(&self) -> Result<Reading, Stop> {
        let asked = Instant::now();
        let response = self.reader.request(Request::object(IDENTIFIER)).await;
        let took = asked.elapsed();
        let response = response.map_err(|error| Stop::Failed(format!("a read failed: {error}")))?;
        if response.body() != self.current {
            return Err(Stop::Failed(format!("a stale read: {:?} in place of {:?}", response.body(), self.current)));
        }
        Ok(Reading { took, cache: response.cache_hit().map(str::to_owned) })
    }

    async fn show_read(&self) -> Result<(), Stop> {
        let Reading { took, cache } = self.read().await?;
        let (label, source) = match cache {
            Some(node) => (paint(GOOD, "hit"), format!("from the cache of {node}")),
            None if self.current == VERSIONS[0] => (paint(WARNING, "miss"), "from the file".to_owned()),
            None => (paint(WARNING, "fresh"), "from the file".to_owned()),
        };
        line(label, Some(took), format_args!("{:?} {}", self.current, paint(FAINT, source)))
    }

    /// Shows the median of many hits in the reader's own mux.
    async fn show_hits(&self) -> Result<(), Stop> {
        let (mux, started, mut times) = (self.reader.server().to_string(), Instant::now(), Vec::new());
        while times.len() < HITS {
            if started.elapsed() > TIMEOUT {
                return Err(Stop::Failed(format!("the cache of {mux} has not worked for {TIMEOUT:?}")));
            }
            let Reading { took, cache } = self.read().await?;
            times.extend(cache.filter(|node| *node == mux).map(|_| took));
        }
        let median = *times.select_nth_unstable(HITS / 2).1;
        let source = paint(FAINT, format_args!("from {mux}, median of {HITS}"));
        line(paint(GOOD, "hit"), Some(median), format_args!("{:?} {source}", self.current))
    }

    /// `serve --dir` sends a clean by itself. The editor sends one too, as a program does that must know when its
    /// change is visible everywhere.
    async fn edit(&mut self, text: &'static str) -> Result<(), Stop> {
        fs::write(&self.file, text).map_err(Stop::failed)?;
        self.current = text;
        line(paint(STRONG, "edit"), None, format_args!("{text:?} {}", paint(FAINT, format_args!("saved as {FILE}"))))?;
        let asked = Instant::now();
        self.editor.clean(Pattern::from_key(KEY)).await.map_err(Stop::failed)?;
        line(paint(STRONG, "clean"), Some(asked.elapsed()), format_args!("{KEY}: confirmed"))
    }

    /// Kills the reader's hub, and reads on until its mux has another.
    async fn crash(&mut self) -> Result<(), Stop> {
        let killed = Instant::now();
        self.cluster.kill("h1").await;
        line(paint(BAD, "kill"), None, "SIGKILL to h1, which gets no chance to say goodbye")?;
        let server = &self.reader.server().server;
        let new_hub = |report: &TopologyReport| {
            let mut servers = report.servers.iter();
            servers.find(|other| other.server == *server && other.hub.as_str() != "h1").map(|other| other.hub.clone())
        };
        let moved =
            self.cluster.until(&self.h3, "the reader's mux has another hub", |report| new_hub(report).is_some());
        let (mut reads, mut slowest) = (0, Duration::ZERO);
        let mut moved = std::pin::pin!(moved);
        let report = loop {
            // Each read is seen through to its answer, so that the count and the slowest time leave none out.
            slowest = slowest.max(self.read().await?.took);
            reads += 1;
            tokio::select! {
                report = &mut moved => break report?,
                () = sleep(Duration::from_millis(5)) => {}
            }
        };
        let hub = new_hub(&report).map(|hub| hub.to_string()).unwrap_or_default();
        line(
            paint(GOOD, "moved"),
            Some(killed.elapsed()),
            format_args!("the mux {} went to {hub} by itself", self.reader.server()),
        )?;
        remark(format_args!("Reads meanwhile: {reads}, all answered, the slowest in {}.", spell(slowest)))
    }
}

async fn scene(title: impl Display) -> Result<(), Stop> {
    if io::stdout().is_terminal() {
        sleep(BREATH).await;
    }
    print(format_args!("\n{}\n\n", paint(STRONG, title)))
}

fn line(label: String, took: Option<Duration>, what: impl Display) -> Result<(), Stop> {
    let padding = 6_usize.saturating_sub(anstream::adapter::strip_str(&label).to_string().len());
    print(format_args!("   {label}{:padding$}{:>8}  {what}\n", "", took.map(spell).unwrap_or_default()))
}

fn remark(text: impl Display) -> Result<(), Stop> {
    print(format_args!("   {}\n", paint(FAINT, text)))
}

fn spell(time: Duration) -> String {
    match time.as_micros() {
        micros @ ..1_000 => format!("{micros} µs"),
        ..1_000_000 => format!("{:.1} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.2} s", time.as_secs_f64()),
    }
}
