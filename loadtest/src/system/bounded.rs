//! One cache with a limit on its memory, which fetches what it misses: a mux, or Redis behind a cache-aside client.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};

use super::imip::{Cluster, Layout, set_cache_size, set_flag};
use super::stores::Store;
use super::{Programs, Server, free_address};
use crate::load::{START_TIMEOUT, Target, Workload};

/// A running cache.
pub struct BoundedCache {
    /// Where the generator goes.
    pub target: Target,
    /// The process that holds the entries.
    pub server: Server,
    system: System,
}

enum System {
    Imip { cluster: Box<Cluster>, metrics: SocketAddr },
    Redis(Store),
}

impl BoundedCache {
    /// One mux with the responder at it, under a hub whose own cache is too small to matter.
    pub fn imip(programs: &Programs, cache_bytes: u64) -> Result<Self> {
        let (mut programs, metrics) = (programs.clone(), free_address()?);
        set_cache_size(&mut programs.hub_flags, 1 << 10);
        set_cache_size(&mut programs.mux_flags, cache_bytes);
        set_flag(&mut programs.mux_flags, "--metrics", &metrics.to_string());
        let mut cluster = Box::new(Cluster::start(&programs, Layout { far_muxes: 0, ..Layout::ONE_HUB })?);
        let (target, server) = (cluster.serve("object")?, cluster.near[0].server.clone());
        Ok(Self { target, server, system: System::Imip { cluster, metrics } })
    }

    /// Redis with `allkeys-lfu`. It may use `cache_bytes` on top of what it uses when empty.
    pub fn redis(cache_bytes: u64) -> Result<Self> {
        let store = Store::redis_cache_aside()?;
        let limit = number_after("used_memory:", &ask_redis(&store, "INFO memory")?)? + cache_bytes;
        for setting in ["maxmemory-policy allkeys-lfu".to_owned(), format!("maxmemory {limit}")] {
            let reply = ask_redis(&store, &format!("CONFIG SET {setting}"))?;
            ensure!(reply.starts_with("+OK"), "Redis refused {setting}: {}", reply.trim());
        }
        let (target, server) = (store.target.clone(), store.target.servers[0].clone());
        Ok(Self { target, server, system: System::Redis(store) })
    }

    /// How many entries it holds.
    pub fn entries(&self) -> Result<u64> {
        match &self.system {
            System::Redis(store) => number_after(":", &ask_redis(store, "DBSIZE")?),
            System::Imip { metrics, .. } => {
                let (mut stream, mut page) = (TcpStream::connect(metrics)?, String::new());
                stream.set_read_timeout(Some(START_TIMEOUT))?;
                stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
                stream.read_to_string(&mut page)?;
                number_after("imip_cache_entries", &page)
            }
        }
    }

    /// Runs a workload, and returns how many fetches at the origin it caused.
    pub fn count_fetches(&self, workload: &Workload) -> Result<u64> {
        match &self.system {
            System::Redis(_) => {
                self.target.measure(workload).map(|sample| sample.latency.count() - sample.near_hits - sample.far_hits)
            }
            System::Imip { cluster, .. } => {
                let before = cluster.fetches();
                self.target.measure(workload).map(|_| cluster.fetches() - before)
            }
        }
    }
}

fn ask_redis(store: &Store, command: &str) -> Result<String> {
    let (mut stream, mut reply) = (UnixStream::connect(store.socket())?, String::new());
    stream.set_read_timeout(Some(START_TIMEOUT))?;
    stream.write_all(format!("{command}\r\nQUIT\r\n").as_bytes())?;
    stream.read_to_string(&mut reply).with_context(|| format!("Redis did not answer {command}"))?;
    Ok(reply)
}

/// The number at the end of the first line of `text` that starts with `prefix`.
fn number_after(prefix: &str, text: &str) -> Result<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(prefix));
    let number = rest.and_then(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok());
    Ok(number.with_context(|| format!("the server's answer has no number after `{prefix}`"))? as u64)
}
