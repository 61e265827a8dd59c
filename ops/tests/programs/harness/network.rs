//! Hosts in network namespaces, joined by a bridge in another. Nothing touches the machine's own network. Needs root.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use super::run;

/// The namespaces, which are deleted when this is dropped.
pub(crate) struct Network {
    prefix: String,
    hosts: Vec<String>,
}

impl Network {
    pub(crate) fn new(hosts: &[&str]) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("imip-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let network = Self { prefix, hosts: hosts.iter().map(ToString::to_string).collect() };
        let switch = &network.prefix;
        ip(&format!("netns add {switch}"));
        ip(&format!("-n {switch} link add bridge0 up type bridge"));
        for (number, host) in hosts.iter().enumerate() {
            let space = network.namespace(host);
            ip(&format!("netns add {space}"));
            ip(&format!("-n {switch} link add port{number} up master bridge0 type veth peer name eth0 netns {space}"));
            ip(&format!("-n {space} address add {}/24 dev eth0", network.ip(host)));
            ip(&format!("-n {space} link set eth0 up"));
            ip(&format!("-n {space} link set lo up"));
            network.nft(host, "add table ip faults; add chain ip faults input { type filter hook input priority 0; }");
        }
        network
    }

    pub(crate) fn ip(&self, host: &str) -> String {
        format!("10.0.0.{}", self.number(host) + 1)
    }

    /// The same command, to be run on `host`.
    pub(crate) fn on(&self, host: &str, command: &Command) -> Command {
        let mut inside = Command::new("ip");
        inside.args(["netns", "exec", &self.namespace(host)]).arg(command.get_program()).args(command.get_args());
        if let Some(folder) = command.get_current_dir() {
            inside.current_dir(folder);
        }
        inside
    }

    /// Drops, in both directions between these and those, the packets that match `condition` in nftables' words.
    pub(crate) fn drop_between(&self, these: &[&str], those: &[&str], condition: &str) {
        for (receivers, senders) in [(these, those), (those, these)] {
            let senders = senders.iter().map(|host| self.ip(host)).collect::<Vec<_>>().join(", ");
            for host in receivers {
                self.nft(host, &format!("add rule ip faults input ip saddr {{ {senders} }} {condition} drop"));
            }
        }
    }

    pub(crate) fn heal(&self) {
        self.hosts.iter().for_each(|host| self.nft(host, "flush chain ip faults input"));
    }

    fn nft(&self, host: &str, script: &str) {
        run(&mut self.on(host, Command::new("nft").arg(script))).ok();
    }

    fn number(&self, host: &str) -> usize {
        self.hosts.iter().position(|known| known == host).unwrap()
    }

    fn namespace(&self, host: &str) -> String {
        format!("{}-{}", self.prefix, self.number(host))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for space in self.hosts.iter().map(|host| self.namespace(host)).chain([self.prefix.clone()]) {
            run(Command::new("ip").args(["netns", "delete", &space]));
        }
    }
}

fn ip(arguments: &str) {
    run(Command::new("ip").args(arguments.split(' '))).ok();
}
