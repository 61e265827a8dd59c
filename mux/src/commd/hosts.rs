//! Turns whatever a host is called into its main name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use imip_wire::{Code, Failure, ServerId};

use super::aliases::{Aliases, HostName, in_lower_case};

/// Whom one of this machine's own names stands for. Several muxes can share a machine, and one of them may have the
/// machine's name in its certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    ThisHost,
    AnotherHost,
}

pub(super) struct Hosts {
    /// The name in our certificate, in lower case.
    own: ServerId,
    aliases: Aliases,
    /// The operating system's names for this machine.
    machine_names: Vec<HostName>,
    /// The main names of those.
    machine: BTreeSet<ServerId>,
    /// What is known of each of `machine`.
    owners: BTreeMap<ServerId, Owner>,
    has_hub: bool,
}

impl Hosts {
    pub(super) fn new(own: &ServerId, aliases: Aliases, machine_names: &[String]) -> Self {
        let machine_names = machine_names.iter().filter_map(|it| HostName::parse(it, &own.deployment).ok()).collect();
        let (machine, owners) = Default::default();
        let mut hosts = Self {
            own: in_lower_case(own),
            aliases: Aliases::default(),
            machine_names,
            machine,
            owners,
            has_hub: false,
        };
        hosts.set_aliases(aliases);
        hosts
    }

    pub(super) fn aliases(&self) -> &Aliases {
        &self.aliases
    }

    pub(super) fn set_aliases(&mut self, aliases: Aliases) {
        self.machine = self.machine_names.iter().filter_map(|name| aliases.resolve(name)).cloned().collect();
        self.owners.retain(|name, _| self.machine.contains(name));
        self.aliases = aliases;
    }

    pub(super) fn set_has_hub(&mut self, has_hub: bool) {
        self.has_hub = has_hub;
    }

    /// The main name of the host whose certificate has this one.
    pub(super) fn main_name_of(&self, server: &ServerId) -> ServerId {
        self.aliases.main_name(&in_lower_case(server)).clone()
    }

    /// The main name of this host.
    pub(super) fn own(&self) -> &ServerId {
        self.aliases.main_name(&self.own)
    }

    /// The main name of the host that is called so. An empty name, `localhost` and a loopback address mean this one.
    pub(super) fn resolve(&self, called: Option<&str>) -> Result<ServerId, Failure> {
        let Some(called) = called.filter(|it| !is_local(it)) else { return Ok(self.own().clone()) };
        let name = HostName::parse(called, &self.own.deployment)
            .map_err(|why| Code::NO_DESTINATION.because(format!("a host is SERVER or DEPLOYMENT/SERVER, but {why}")))?;
        let unknown =
            || Code::NO_DESTINATION.because(format!("the host {name} is unknown: it is not among the aliases"));
        let main = self.aliases.resolve(&name).ok_or_else(unknown)?;
        // Messages within a host need no hub, so without one the machine's name cannot wait to be looked up.
        let is_own = self.owners.get(main) == Some(&Owner::ThisHost) || (self.may_be_own(main) && !self.has_hub);
        Ok(if is_own { self.own() } else { main }.clone())
    }

    /// Whether this main name is one of the machine's, and no other mux is known to have it.
    pub(super) fn may_be_own(&self, main: &ServerId) -> bool {
        self.machine.contains(main) && self.owners.get(main) != Some(&Owner::AnotherHost)
    }

    /// Whether the aliases file alone shows that this is a host's main name.
    pub(super) fn is_listed(&self, main: &ServerId) -> bool {
        self.aliases.of(main).is_some() && !self.may_be_own(main)
    }

    /// Records that another mux has this name.
    pub(super) fn found(&mut self, server: &ServerId) {
        let main = self.main_name_of(server);
        if self.machine.contains(&main) {
            self.owners.insert(main, Owner::AnotherHost);
        }
    }

    /// Records that no mux has this main name. Returns whether it now stands for this host.
    pub(super) fn not_found(&mut self, main: &ServerId) -> bool {
        let is_own = self.may_be_own(main);
        if is_own {
            self.owners.insert(main.clone(), Owner::ThisHost);
        }
        is_own
    }
}

fn is_local(name: &str) -> bool {
    ["", "localhost", "localhost.", "localhost.localdomain"].iter().any(|local| local.eq_ignore_ascii_case(name))
        || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}
