//! `imipctl ca`, and what the daemons make of what it issues.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::harness::{Cluster, FORUM, Mid, Origin, eventually, run, until};

#[test]
fn a_key_is_private_and_never_overwritten() {
    let cluster = Cluster::new();
    cluster.imipctl("ca init new/ca").ok();
    cluster.imipctl("ca issue new/ca --mux vic/adm1 --out id").ok();
    let keys = || ["new/ca/ca-key.pem", "id/key.pem"].map(|key| fs::read(cluster.path(key)).unwrap());
    let before = keys();
    cluster.imipctl("ca init new/ca").fails(1, "never overwritten");
    cluster.imipctl("ca issue new/ca --hub h1 --out id").fails(1, "never overwritten");
    cluster.imipctl("ca renew new/ca id").ok();
    assert_eq!(keys(), before);
    assert_eq!(fs::metadata(cluster.path("id/key.pem")).unwrap().permissions().mode() & 0o777, 0o600);
    cluster.imipctl("ca issue id --hub h1 --out h1").fails(1, "imipctl ca init");
}

#[test]
fn the_list_shows_the_state_of_each_certificate() {
    let cluster = Cluster::new();
    cluster.imipctl("ca issue ca --hub h1 --out h1 --days 5").ok();
    cluster.imipctl("ca issue ca --mux vic/adm1 --out adm1").ok();
    cluster.imipctl("ca revoke ca --mux vic/adm1").ok();
    cluster.imipctl("ca revoke ca --hub h9").fails(1, "imipctl ca list");
    let wanted = [["hub", "h1", "expiring"], ["mux", "vic/adm1", "revoked"], ["admin", "root", "valid"]];
    let listed: Vec<Value> = serde_json::from_str(&cluster.imipctl("ca list ca --json").ok()).unwrap();
    let listed: Vec<_> =
        listed.iter().map(|one| ["role", "name", "state"].map(|key| one[key].as_str().unwrap())).collect();
    assert_eq!(listed, wanted);
    let table = cluster.imipctl("ca list ca").ok();
    let rows: Vec<Vec<_>> = table.lines().skip(1).map(|row| row.split_whitespace().take(3).collect()).collect();
    assert_eq!(rows, wanted);
}

#[test]
fn a_hub_warns_of_expiry_until_it_is_renewed_and_reloaded() {
    let cluster = Cluster::new();
    cluster.imipctl("ca issue ca --hub h1 --out h1 --days 5").ok();
    let [mut hub] = cluster.hubs("");
    hub.await_log("the certificate expires soon");
    cluster.imipctl("ca renew ca h1").ok();
    assert!(hub.reload().contains("reloaded"));
    cluster.control(&hub, "topology").ok();
    hub.terminate();
    assert_eq!(hub.log().matches("expires soon").count(), 1);
}

#[test]
fn a_reload_shuts_out_what_was_revoked_open_links_included() {
    let cluster = Cluster::new();
    let [mut hub] = cluster.hubs("");
    let muxes = [("vic/adm1", "quic"), ("snc/web1", "quic"), ("tas/web1", "quic"), ("tas/web2", "tls")];
    let [vic, snc, by_quic, by_tls] = muxes.map(|(name, way)| cluster.mux(name, &hub, &format!("--transport {way}")));
    let _origin = Origin::of(&vic, "page", 0);

    cluster.imipctl("ca issue ca --admin former --out former").ok();
    for holder in ["--mux tas/web1", "--mux tas/web2", "--admin former"] {
        cluster.imipctl(&format!("ca revoke ca {holder}")).ok();
    }
    fs::copy(cluster.path("ca/crl.pem"), cluster.path("h1/crl.pem")).unwrap();
    assert!(hub.reload().contains("reloaded"));

    for revoked in [&by_quic, &by_tls] {
        revoked.await_log("revoked");
        until("the revoked mux is gone", || cluster.server(&hub, &revoked.name).is_none());
        cluster.control(revoked, &format!("request object {FORUM} --timeout 0.3")).fails(1, "code");
    }
    cluster.imipctl(&format!("--hub {} --identity former topology", hub.address)).fails(1, "revoked");
    assert_eq!(Mid::new(&snc).get(FORUM), "page");
}

#[test]
fn a_foreign_ca_a_wrong_role_and_a_taken_name_are_each_named_where_the_operator_looks() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    cluster.imipctl("ca init other").ok();
    cluster.imipctl("ca issue other --admin root --out stranger").ok();
    cluster.imipctl("ca issue other --mux tas/web1 --out tas-web1").ok();
    cluster.imipctl(&format!("--hub {} --identity stranger topology", hub.address)).fails(1, "CA");
    cluster.node("tas/web1", &format!("--hub {}", hub.address)).await_log("CA");

    let _first = cluster.mux("vic/adm1", &hub, "");
    cluster
        .imipctl(&format!("--hub {} --identity vic-adm1 topology", hub.address))
        .fails(1, "the role admin is needed");
    run(&mut cluster.command("mi_mux", "--identity h1 --state-dir s --socket x --hub 127.0.0.1:1 --check"))
        .fails(1, "the role mux is needed");

    let flags = format!("--identity vic-adm1 --state-dir twin --socket twin.sock --hub {}", hub.address);
    let twin = cluster.spawn("twin", cluster.command("mi_mux", &flags));
    let is_complaint = |line: &&str| line.contains("WARN") && line.contains("vic/adm1");
    eventually("the second vic/adm1 says why it is refused", || twin.log().lines().find(is_complaint).map(drop));
}
