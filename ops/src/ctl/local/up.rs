//! `imipctl up`.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use imip_proxy::origin::WebUrl;
use imip_wire::{Address, ServerId};

use super::cluster::{Cluster, Logs};
use super::running::RunningCluster;
use crate::ctl::style::{FAINT, STRONG, paint, shell_word};
use crate::daemon::Lifecycle;
use crate::exit::{Stop, print};
use crate::proxy::flags as proxy;

const GRACE: Duration = Duration::from_secs(3);

#[derive(Args, Debug)]
pub(in crate::ctl) struct UpArgs {
    /// The mux's deployment and server
    #[arg(long, value_name = "DEPLOYMENT/SERVER", default_value = "local/dev")]
    server: ServerId,
    /// Also run mi_proxy, as a cache in front of this web server
    #[arg(long, value_name = "URL", value_parser = proxy::origin)]
    origin: Option<WebUrl>,
    /// Where that proxy listens [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", requires = "origin", value_parser = proxy::listen_address)]
    listen: Option<SocketAddr>,
}

impl UpArgs {
    /// Without a `socket`, the mux's lies in the temporary folder.
    pub(in crate::ctl) async fn run(self, socket: Option<PathBuf>) -> Result<(), Stop> {
        let mut lifecycle = Lifecycle::new()?;
        let mut cluster = Cluster::new(Logs::Shown)?;
        let socket = socket.unwrap_or_else(|| cluster.folder().join("mux.sock"));
        let socket = std::path::absolute(socket).map_err(Stop::failed)?;
        let outcome = async {
            let hub = tokio::select! {
                hub = self.start(&mut cluster, &socket) => hub?,
                () = lifecycle.interrupted() => return Ok(()),
            };
            let running = RunningCluster { socket: socket.clone(), hub, admin: cluster.admin_identity().into() };
            let _published = running.publish(cluster.folder()).inspect_err(|error| {
                eprintln!("imipctl: other commands will need --hub and --identity to find this cluster: {error}");
            });
            let site = self.start_proxy(&mut cluster, &socket).await?;
            lifecycle.ready("up");
            // The cluster is useful even if standard output is closed.
            let _ = print(self.welcome(&running) + &site);
            tokio::select! {
                name = cluster.first_loss() => Err(Stop::Failed(format!("{} has stopped; run imipctl up again", name?))),
                () = lifecycle.interrupted() => Ok(()),
            }
        };
        outcome.await.and(cluster.close(GRACE).await)
    }

    async fn start(&self, cluster: &mut Cluster, socket: &Path) -> Result<Address, Stop> {
        let hub = cluster.add_hub("h1", 1, None).await?;
        cluster.add_mux(&self.server, &hub, socket).await?;
        cluster.until(&hub, "the mux caches", |report| report.servers.iter().any(|server| server.caching)).await?;
        Ok(hub)
    }

    /// Gives what the welcome says about the site, if there is one.
    async fn start_proxy(&self, cluster: &mut Cluster, socket: &Path) -> Result<String, Stop> {
        let Some(origin) = &self.origin else { return Ok(String::new()) };
        // The web server may be about to take the usual port.
        let is_free = origin.authority.port_u16() != Some(8080) && TcpListener::bind(proxy::DEFAULT_ADDRESS).is_ok();
        let usual = if is_free { proxy::DEFAULT_ADDRESS } else { "127.0.0.1:0" };
        let listen = self.listen.map_or(usual.to_owned(), |address| address.to_string());
        let flags = [format!("--origin={origin}"), format!("--listen={listen}"), "--purge-from=127.0.0.1,::1".into()];
        let address = cluster.add_proxy(socket, flags.map(Into::into).into()).await?;
        Ok(format!("\nsite: http://{address}/ is {origin} behind the cache; see the header Cache-Status.\n"))
    }

    fn welcome(&self, RunningCluster { socket, hub, admin }: &RunningCluster) -> String {
        let (imipctl, socket, admin) = (super::own_command(), shell_word(socket), shell_word(admin));
        let (server, deployment) = (&self.server, &self.server.deployment);
        let note = |text| paint(FAINT, format_args!("# {text}"));
        format!(
            "{} one hub at {hub} and the mux {server}. Ctrl-C stops both.

socket: {socket}
admin identity: {admin}

Try this in another terminal:

  export IMIP_SOCKET={socket}
  {}
  {imipctl} serve --exec date --cache-for 60 &
  {}
  {imipctl} request object {deployment} demo Clock 1
  {imipctl} flush Clock 1
  {}
  {imipctl} topology
",
            paint(STRONG, "IMIP is up:"),
            note("answer every request with the time"),
            note("ask: the same time comes from the cache until you flush it"),
            note("look at the cluster; top, doctor and trace also find it by themselves"),
        )
    }
}
