//! Starting, steering and stopping a switch.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use imip_client::{Error, Options};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;

use crate::config::{Config, Desired};
use crate::driver::Driver;
use crate::hosts::Hosts;

/// Steers an [`Its`] that is running.
#[derive(Clone, Debug)]
pub struct Control(watch::Sender<Desired>);

impl Control {
    /// Uses this hosts file from now on. With `None`, takes no `$receive` requests.
    pub fn set_hosts(&self, hosts: Option<Hosts>) {
        self.0.send_modify(|desired| desired.hosts = hosts);
    }

    /// Ends the sessions, gives the calls under way 5 s to finish, and makes [`Its::run`] return.
    pub fn stop(&self) {
        self.0.send_modify(|desired| desired.stop = true);
    }
}

/// A switch whose port is open.
#[derive(Debug)]
pub struct Its {
    listener: TcpListener,
    address: SocketAddr,
    config: Config,
    control: Control,
}

impl Its {
    /// Opens the port. Connections wait there until the switch runs and has its mux. Call it inside a tokio runtime.
    pub fn bind(address: SocketAddr, config: Config, hosts: Option<Hosts>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit both. Keep-alive finds a waiting server whose machine has vanished.
        socket.set_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let listener = socket.listen(1024)?;
        let control = Control(watch::Sender::new(Desired { hosts, stop: false }));
        Ok(Self { address: listener.local_addr()?, listener, config, control })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A handle to steer it with.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// Waits for the mux, then switches messages until it is stopped.
    pub async fn run(self, mux: Options) -> Result<(), Error> {
        let (desired, mut early_desired) = (self.control.0.subscribe(), self.control.0.subscribe());
        let hosts = desired.borrow().hosts.clone();
        let connect = async {
            if let Err(error) = mux.clone().connect().await {
                tracing::warn!(%error, "waiting for the mux");
            }
            Driver::connect(mux.wait_for_mux(Duration::MAX), self.listener, self.config, hosts).await
        };
        let driver = tokio::select! {
            driver = connect => driver?,
            _ = early_desired.wait_for(|desired| desired.stop) => return Ok(()),
        };
        tracing::info!(server = %driver.server(), "connected to the mux");
        driver.run(desired).await;
        Ok(())
    }
}
