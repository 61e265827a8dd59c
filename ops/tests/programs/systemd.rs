//! `Type=notify`, the watchdog and socket activation, with the test in systemd's place.

use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::process::Command;

use imip_wire::{Kind, Message};
use rustix::process::Signal;

use crate::harness::{Cluster, Mid, PATIENCE, own_address};

#[test]
fn a_daemon_tells_systemd_of_each_stage_and_feeds_its_watchdog() {
    let cluster = Cluster::new();
    let address = own_address();
    for (name, flags) in [("h1", format!("--listen {address}")), ("vic/adm1", format!("--hub {address} --socket s"))] {
        let path = cluster.path(format!("notify-{}", name.len()));
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let next = || {
            let mut buffer = [0; 256];
            let length = systemd.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..length]).into_owned()
        };
        let next_stage = || std::iter::repeat_with(next).find(|state| state != "WATCHDOG=1\n").unwrap();
        let mut command = cluster.node_command(name, &flags);
        command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "60000");
        let mut daemon = cluster.spawn(name, command);

        assert!(next().starts_with("READY=1\nSTATUS=listening on "));
        assert_eq!([next(), next(), next()], ["WATCHDOG=1\n"; 3]);
        daemon.signal(Signal::HUP);
        assert!(next_stage().starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert!(next_stage().starts_with("READY=1\n"));
        daemon.signal(Signal::INT);
        assert!(next_stage().starts_with("STOPPING=1\n"));
        assert_eq!(daemon.wait(), Some(0));
    }
}

#[test]
fn a_notify_socket_may_be_abstract_and_a_full_one_stops_nothing() {
    let (cluster, address) = (Cluster::new(), own_address());
    let name = format!("imip-notify-{address}");
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = cluster.node_command("h1", &format!("--listen {address}"));
    command.env("NOTIFY_SOCKET", format!("@{name}")).env("WATCHDOG_USEC", "3000");
    let mut hub = cluster.spawn("h1", command);

    let mut buffer = [0; 256];
    let length = systemd.recv(&mut buffer).unwrap();
    assert!(buffer[..length].starts_with(b"READY=1\n"));
    hub.await_log("cannot notify systemd");
    drop(systemd);
    hub.terminate();
}

#[test]
fn on_an_activated_socket_a_mid_can_connect_while_the_mux_is_down() {
    let cluster = Cluster::new();
    let socket = cluster.path("mux.sock").display().to_string();
    let mux = cluster.node_command("vic/adm1", &format!("--hub {}", own_address()));
    // Without `unsafe`, only a shell can put a descriptor at number 3 and name the process that is to have it.
    let mut command = Command::new("sh");
    command.args(["-c", "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\" 3<&0 </dev/null", "sh"]);
    command.arg(mux.get_program()).args(mux.get_args()).current_dir(cluster.path(""));
    command.stdin(OwnedFd::from(UnixListener::bind(&socket).unwrap()));
    let mut mux = cluster.spawn("mux", command);
    assert_eq!(Mid::connect(&socket).call(Message::new(Kind::HelloMid)).kind, Kind::Welcome);

    mux.terminate();
    let mut early = Mid::connect(&socket);
    early.begin(Message::new(Kind::HelloMid));
    mux.restart();
    assert_eq!(early.receive().kind, Kind::Welcome);
}
