//! Hits inside the process through the shipped Rust client, beside the redis crate and a plain moka cache.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use imip_client::{Cache, Options, blocking};
use redis::Commands;

use super::{Bench, Contender, Metric};
use crate::connection::Endpoint;
use crate::interrupt;
use crate::load::{SMALL_BYTES, Sample};
use crate::report::{Finding, Goal};
use crate::system::imip::{Cluster, Layout};
use crate::system::stores::Store;

const TTL: Duration = Duration::from_secs(3600);

/// Both caches in the process hand out values that are cheap to clone, so what is compared is the lookup.
type Value = Arc<str>;

pub(super) fn local_hits(bench: &Bench) -> Result<Vec<Finding>> {
    let (store, cluster) = (Store::redis()?, Cluster::start(&bench.programs, Layout::ONE_HUB)?);
    let mut keys: Vec<String> = (0..bench.scaled(1000)).map(|number| format!("product:{number}")).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let value = || Value::from("x".repeat(SMALL_BYTES));

    let Some(Endpoint::Unix(socket)) = store.target.endpoints.first() else { bail!("Redis has no Unix socket") };
    let mut redis = redis::Client::open(format!("unix://{}", socket.display()))?.get_connection()?;
    let moka = moka::sync::Cache::<String, Value>::new(10 * keys.len() as u64);
    for key in &keys {
        redis.set::<_, _, ()>(key, &*value())?;
        moka.insert(key.clone(), value());
    }

    // A key that is missing is computed, so a miss counts against IMIP.
    let options = Options::new(&cluster.near[0].socket).local_cache_bytes(16 << 20);
    let (threaded, cache) =
        (blocking::Cache::with_options("load", options.clone()), Cache::with_options("load", options));
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let read_async = async || {
        let mut bytes = 0;
        for key in &keys {
            bytes += black_box(cache.get_or_set(key, TTL, async || value()).await).len();
        }
        Ok(bytes)
    };
    let sides = [
        reading("blocking::Cache", &keys, || each(&keys, |key| Ok(threaded.get_or_set(key, TTL, value)))),
        reading("Cache", &keys, || runtime.block_on(read_async())),
        reading("moka", &keys, || each(&keys, |key| moka.get(key).context("moka has lost a key"))),
        reading("the redis crate", &keys, || each(&keys, |key| Ok(redis.get::<_, String>(key)?))),
    ];
    let [threaded, cache, moka, redis] = bench.alternate(Metric::Rate, sides)?.map(|side| side.without_cpu());
    let beside_moka = Goal::at_least(0.5).aiming(1.0);
    Ok(vec![
        Finding::ratio("rate beside Redis", threaded.clone(), redis, Goal::at_least(100.0).aiming(300.0)),
        Finding::ratio("rate beside moka", threaded, moka.clone(), beside_moka),
        Finding::ratio("async rate beside moka", cache, moka, beside_moka),
    ])
}

/// Reads every key, and returns the bytes that were read.
fn each<V: AsRef<str>>(keys: &[String], mut read: impl FnMut(&str) -> Result<V>) -> Result<usize> {
    keys.iter().try_fold(0, |bytes, key| Ok(bytes + black_box(read(key)?).as_ref().len()))
}

/// A side that reads all the keys again and again. Each pass is timed whole, since a hit takes about as long as
/// reading the clock twice.
fn reading<'a>(name: &'a str, keys: &'a [String], mut pass: impl FnMut() -> Result<usize> + 'a) -> Contender<'a> {
    Contender::new(name, move |duration| {
        let (start, mut sample) = (Instant::now(), Sample::default());
        while sample.elapsed < duration {
            interrupt::check()?;
            ensure!(pass()? == keys.len() * SMALL_BYTES, "{name} returned wrong values");
            let elapsed = start.elapsed();
            sample.latency.record_batch(elapsed - sample.elapsed, keys.len() as u32);
            sample.elapsed = elapsed;
        }
        Ok(sample)
    })
}
