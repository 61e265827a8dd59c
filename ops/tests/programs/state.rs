//! The daemons' state files.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::harness::{Cluster, own_address, run, until};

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
        for check in ["", "--check"] {
            let finished = run(&mut cluster.node_command(name, &format!("{flags} {check}")));
            assert!(finished.stderr.contains(&files[node]), "{finished:?}");
            finished.fails(1, complaint);
        }
        assert_eq!(fs::read_to_string(cluster.path(&files[node])).unwrap(), contents);
    }
}

#[test]
fn a_state_folder_that_cannot_be_written_is_refused_although_its_lock_opens() {
    const NOBODY: u32 = 65_534;
    let cluster = Cluster::new();
    let hub = cluster.node_command("h1", &format!("--listen {}", own_address()));
    fs::create_dir(cluster.path("h1-state")).unwrap();
    fs::write(cluster.path("h1-state/lock"), "").unwrap();

    // Root may write anywhere, so it runs the hub as nobody. That user may have no way to the build folder, so the
    // program is run from an open file.
    let mut command = Command::new("/proc/self/fd/0");
    command
        .stdin(File::open(hub.get_program()).unwrap())
        .args(hub.get_args())
        .env_clear()
        .current_dir(cluster.path(""));
    if rustix::process::geteuid().is_root() {
        for name in ["", "h1", "h1/ca.pem", "h1/cert.pem", "h1/key.pem", "h1-state", "h1-state/lock"] {
            chown(cluster.path(name), Some(NOBODY), None).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    let set_mode = |mode| fs::set_permissions(cluster.path("h1-state"), Permissions::from_mode(mode)).unwrap();
    set_mode(0o500);
    let (started, checked) = (run(&mut command), run(command.arg("--check")));
    set_mode(0o700);
    started.fails(1, "cannot use h1-state: Permission denied");
    checked.fails(1, "cannot use h1-state: Permission denied");
    run(&mut command).ok();
}
