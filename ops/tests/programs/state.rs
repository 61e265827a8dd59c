//! The daemons' state files.

use std::fs;

use crate::harness::{Cluster, run, until};

#[test]
fn a_state_file_that_cannot_be_trusted_is_named_and_left_as_it_is() {
    let cluster = Cluster::new();
    let [mut hub] = cluster.hubs("");
    let mut vic = cluster.mux("vic/adm1", &hub, "");
    let files = ["h1", "vic-adm1"].map(|node| format!("{node}-state/state.json"));
    until("both have saved", || files.iter().all(|file| cluster.path(file).exists()));
    [&mut hub, &mut vic].into_iter().for_each(|node| node.kill());
    let [of_hub, of_mux] = files.each_ref().map(|file| fs::read_to_string(cluster.path(file)).unwrap());
    let (hub_flags, mux_flags) = (format!("--listen {}", hub.address), format!("--socket s --hub {}", hub.address));
    for (node, contents, complaint) in [
        (0, "", "is damaged"),
        (1, &of_mux[..of_mux.len() / 2], "is damaged"),
        (0, &of_hub.replace(r#""name": "h1""#, r#""name": "h2""#), "lacks h1 itself"),
        (0, &of_hub.replace(r#""version": 1"#, r#""version": 9"#), "format version 9"),
        (1, &of_hub, "belongs to hub h1"),
    ] {
        let (name, flags) = [("h1", &hub_flags), ("vic/adm1", &mux_flags)][node];
        fs::write(cluster.path(&files[node]), contents).unwrap();
        let finished = run(&mut cluster.node_command(name, flags));
        assert!(finished.stderr.contains(&files[node]), "{finished:?}");
        finished.fails(1, complaint);
        assert_eq!(fs::read_to_string(cluster.path(&files[node])).unwrap(), contents);
    }
}
