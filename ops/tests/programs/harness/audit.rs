//! Checks the promise from outside, while a test does its worst to the cluster.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use imip_client::Request;
use imip_client::blocking::Client;
use imip_wire::{Kind, Message};

use super::{Crowd, Mid, Node, Origin, response, text, until};

const PAGES: usize = 3;
/// Writers keep step with the readers and not with the clock, so that there are hits however slow the machine is.
const READS_PER_WRITE: u64 = 60;

/// Reads each page whose number it is given, and prints its version and whether that was a hit.
const PYTHON_READER: &str = "
import sys, imip
client = imip.Client()
for number in sys.stdin:
    response = client.request('object', 'vic moeps Audit ' + number.strip())
    print(response.body.decode(), bool(response.cache_hit), flush=True)
";

#[derive(Default)]
struct Page {
    version: AtomicU64,
    /// The latest version whose clean has been confirmed. No later read may see an older one.
    confirmed: AtomicU64,
}

/// Counts what one reader or writer has achieved, so that a test can show that its checks were not idle.
#[derive(Clone, Default)]
pub(crate) struct Count(Arc<AtomicU64>);

/// A few pages that are changed and cleaned all the time, and readers that fail on any error or stale read.
#[derive(Default)]
pub(crate) struct Audit {
    pages: Arc<[Page; PAGES]>,
    reads: Count,
    crowd: Crowd,
    origins: Vec<Origin>,
}

impl Audit {
    /// Serves the pages from this mux, which is of the deployment `vic`.
    pub(crate) fn serve(&mut self, mux: &Node) {
        let pages = self.pages.clone();
        self.origins.push(Mid::serving(mux, "", 64).answer_with(move |request| {
            let page: usize = request.fields.get("identifier").unwrap().rsplit(' ').next().unwrap().parse().unwrap();
            let version = pages[page].version.load(SeqCst);
            // Leaves room for a clean to overtake the response.
            std::thread::sleep(Duration::from_millis(2));
            response(version.to_string(), 600)
        }));
    }

    /// Changes and cleans the pages through this mux. Counts the confirmed cleans.
    pub(crate) fn write(&mut self, mux: &Node) -> Count {
        let (reads, mut due) = (self.reads.clone(), 0);
        self.repeat(mux, move |mid, _, pages| {
            let reads = reads.0.load(SeqCst);
            if reads < due {
                return false;
            }
            due = reads + READS_PER_WRITE;
            let number = (reads / READS_PER_WRITE) as usize % PAGES;
            let page = &pages[number];
            let version = page.version.fetch_add(1, SeqCst) + 1;
            let answer = mid.call(Message::new(Kind::CacheClean).with("key", format!("Audit {number}")));
            let is_confirmed = answer.kind == Kind::Cleaned && answer.fields.get("unreached").is_none();
            page.confirmed.fetch_max(if is_confirmed { version } else { 0 }, SeqCst);
            is_confirmed
        })
    }

    /// Reads the pages through this mux. Counts the hits.
    pub(crate) fn read(&mut self, mux: &Node) -> Count {
        let reads = self.reads.clone();
        self.repeat(mux, move |mid, step, pages| {
            reads.0.fetch_add(1, SeqCst);
            let number = step % PAGES;
            let least = pages[number].confirmed.load(SeqCst);
            let answer = mid.ask(&format!("vic moeps Audit {number}"));
            assert!(text(&answer).parse::<u64>().unwrap() >= least, "stale after {least} was confirmed: {answer:?}");
            answer.fields.get("cache_hit").is_some()
        })
    }

    /// Reads the pages with the Rust client, which keeps copies in the process. Counts the hits.
    pub(crate) fn read_in_process(&mut self, mux: &Node) -> Count {
        let client = Client::connect(&mux.address).unwrap();
        self.repeat(mux, move |_, step, pages| {
            let number = step % PAGES;
            let least = pages[number].confirmed.load(SeqCst);
            let answer = client.request(Request::new("object", &format!("vic moeps Audit {number}"))).unwrap();
            let version: u64 = str::from_utf8(answer.body()).unwrap().parse().unwrap();
            assert!(version >= least, "stale after {least} was confirmed: {answer:?}");
            answer.cache_hit().is_some()
        })
    }

    /// The same with the Python client.
    #[expect(clippy::zombie_processes, reason = "the reader ends with its input, when the audit does")]
    pub(crate) fn read_in_python(&mut self, mux: &Node) -> Count {
        let mut python = Command::new("python3");
        python.args(["-B", "-c", PYTHON_READER]).env("IMIP_SOCKET", &mux.address);
        python.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/../wire/client/python/src"));
        let mut reader = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut input, mut output) =
            (reader.stdin.take().unwrap(), BufReader::new(reader.stdout.take().unwrap()).lines());
        self.repeat(mux, move |_, step, pages| {
            let number = step % PAGES;
            let least = pages[number].confirmed.load(SeqCst);
            writeln!(input, "{number}").unwrap();
            let line = output.next().unwrap().unwrap();
            let (version, is_hit) = line.split_once(' ').unwrap();
            assert!(version.parse::<u64>().unwrap() >= least, "stale after {least} was confirmed: {line}");
            is_hit == "True"
        })
    }

    /// Waits until each of these counts has grown by one for each page.
    #[track_caller]
    pub(crate) fn await_more(&self, what: &str, counts: &[Count]) {
        let targets: Vec<u64> = counts.iter().map(|count| count.0.load(SeqCst) + PAGES as u64).collect();
        until(what, || {
            self.crowd.progress();
            counts.iter().zip(&targets).all(|(count, target)| count.0.load(SeqCst) >= *target)
        });
    }

    #[track_caller]
    pub(crate) fn finish(self) {
        self.crowd.finish();
    }

    fn repeat(&mut self, mux: &Node, mut step: impl FnMut(&mut Mid, usize, &[Page]) -> bool + Send + 'static) -> Count {
        let (mut mid, pages, count) = (Mid::new(mux), self.pages.clone(), Count::default());
        let (counted, mut steps) = (count.clone(), 0);
        self.crowd.add(move || {
            steps += 1;
            counted.0.fetch_add(step(&mut mid, steps, &pages[..]).into(), SeqCst);
            std::thread::sleep(Duration::from_millis(5));
        });
        count
    }
}
