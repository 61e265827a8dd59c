//! Redis and memcached, each alone on a Unix socket.

use std::path::PathBuf;

use anyhow::Result;

use super::{MEMCACHED, Peer, REDIS, Site};
use crate::connection::Endpoint;
use crate::load::Target;
use crate::protocol::{Op, Requester, memcached, redis};

const SOCKET: &str = "store.sock";
const REDIS_FLAGS: [&str; 8] = ["--port", "0", "--unixsocket", SOCKET, "--save", "", "--appendonly", "no"];

/// A running store.
pub struct Store {
    /// Where the generator goes.
    pub target: Target,
    site: Site,
}

impl Store {
    /// Redis with no persistence.
    pub fn redis() -> Result<Self> {
        Self::start::<redis::Client>("Redis", REDIS, &REDIS_FLAGS)
    }

    /// The same behind a client that stores what it misses.
    pub fn redis_cache_aside() -> Result<Self> {
        let mut store = Self::start::<redis::CacheAside>("Redis", REDIS, &REDIS_FLAGS)?;
        store.target.filled_by = Op::Get;
        Ok(store)
    }

    /// The socket on which it listens.
    pub fn socket(&self) -> PathBuf {
        self.site.path(SOCKET)
    }

    /// memcached with a thread for each core and room for any workload. By default it would leave a connection after
    /// 20 pipelined requests, to be fair to others.
    pub fn memcached() -> Result<Self> {
        let threads = format!("--threads={}", std::thread::available_parallelism()?);
        let limits = ["--max-reqs-per-event=1000", "--memory-limit=4096", "--max-item-size=17m"];
        // It ignores --user unless it is root, and then refuses to start without one.
        let flags = [&["-s", SOCKET, "--user=root", &threads], &limits[..]].concat();
        Self::start::<memcached::Client>("memcached", MEMCACHED, &flags)
    }

    fn start<A: Requester + Default + 'static>(name: &str, peer: Peer, flags: &[&str]) -> Result<Self> {
        let mut site = Site::new()?;
        site.start(peer.program, &peer.locate()?, flags)?;
        let target = Target::new(name, vec![Endpoint::Unix(site.path(SOCKET))], site.servers(), A::default);
        site.once_ready(|| target.connect(0))?;
        Ok(Self { target: Target { filled_by: Op::Put, ..target }, site })
    }
}
