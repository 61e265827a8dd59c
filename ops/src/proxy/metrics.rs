//! The proxy's [`Report`] as Prometheus metrics.

use std::fmt;
use std::net::SocketAddr;

use imip_proxy::{Control, Report};
use tokio::runtime::Handle;

use crate::exit::Stop;
use crate::node::metrics::exposition::{Page, by};
use crate::node::metrics::{self, Sample};

pub(super) fn start(address: SocketAddr, control: Control) -> Result<(), Stop> {
    // The report is made on the proxy's own event loop, so that one which is stuck shows as unhealthy.
    let proxy = Handle::current();
    let address = metrics::start(address, move || {
        let control = control.clone();
        let report = proxy.spawn(async move { control.report() });
        async { report.await.ok() }
    })?;
    tracing::info!(%address, "serving metrics");
    Ok(())
}

impl Sample for Report {
    /// A proxy without its mux still serves the site.
    fn why_not_ready(&self) -> Option<&'static str> {
        self.draining.then_some("draining")
    }

    fn write(&self, page: &mut Page) -> fmt::Result {
        let version = [("version", env!("CARGO_PKG_VERSION"))];
        page.gauges("imip_proxy_info", "Always 1. The label says which release this is.", [(version, 1)])?;
        page.gauge("imip_proxy_draining", "1 if the proxy is about to stop.", u64::from(self.draining))?;
        page.gauge("imip_proxy_mux_up", "1 if the mux is connected and answering.", u64::from(self.has_mux))?;
        page.gauge("imip_proxy_connections", "Clients' connections that are open.", self.connections)?;
        page.counters(
            "imip_proxy_requests",
            "Requests, by how they were answered.",
            by("outcome", self.requests.clone()),
        )?;
        let reasons = by("reason", self.not_stored.clone());
        page.counters("imip_proxy_not_stored", "Responses that were not stored, by the reason.", reasons)?;
        let help = "Time from a request to the origin until its response's headers.";
        page.histogram("imip_proxy_origin_duration_seconds", help, &self.origin_latency)?;
        let outcomes = by("outcome", [("confirmed", self.cleans_confirmed), ("unconfirmed", self.cleans_unconfirmed)]);
        page.counters("imip_proxy_cleans", "Invalidations, by their state when the write was answered.", outcomes)?;
        page.gauge("imip_proxy_cleans_owed", "Tags whose clean is still to be confirmed.", self.cleans_owed)
    }
}
