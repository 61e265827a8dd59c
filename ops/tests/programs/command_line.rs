//! What every program does with its flags, its exit status and its standard streams.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use imip_wire::{Kind, Message};
use serde_json::{Value, json};

use crate::harness::{Cluster, FORUM, LONG_LEASE, Mid, Origin, Process, eventually, own_address, response, run, until};

#[test]
fn every_command_has_help_with_an_example() {
    fn check(cluster: &Cluster, program: &str, words: &str, command: &clap::Command) {
        let help = run(&mut cluster.command(program, &format!("{words} --help"))).ok();
        assert!(help.contains("Example") && help.contains(&format!("  {program} ")), "{help}");
        let closing = command.get_after_help().unwrap().to_string();
        for example in closing.lines().filter(|line| line.starts_with("  ")) {
            assert!(help.contains(example), "too long to be pasted in one piece: {example}");
        }
        for flag in command.get_arguments() {
            assert!(flag.get_help().is_some(), "{program} {words}: {} has no help", flag.get_id());
        }
        command.get_subcommands().for_each(|inner| check(cluster, program, &format!("{words} {inner}"), inner));
    }
    let cluster = Cluster::new();
    for command in imip::commands() {
        command.clone().debug_assert();
        check(&cluster, command.get_name(), "", &command);
    }
}

#[test]
fn wrong_usage_is_one_line_and_status_2() {
    let cluster = Cluster::new();
    for (arguments, words) in [
        ("", "name a command: demo, up, request"),
        ("topolgy", "did you mean top, topology?"),
        ("ca", "name a command: init, issue"),
        ("ca issue ca --out x", "missing <--hub <NAME>|--mux"),
        ("ca issue ca --mux adm1 --out x", "write DEPLOYMENT/SERVER"),
        ("ca issue ca --hub a --admin b --out x", "cannot be used with"),
        ("request object vic", "add --socket PATH or set IMIP_SOCKET"),
        ("--socket s request object", "missing <WORD>...; see imipctl request --help"),
        ("--socket s request object vic --field colour", "write KEY=VALUE"),
        ("--socket s request object vic --field type=user", "type is given twice"),
        ("--socket s serve", "missing <--dir <DIR>|--exec"),
        ("--socket s serve --exec true --cache-for soon", "write seconds"),
        ("--socket s --hub 127.0.0.1:1 flush", "not both"),
        ("flush", "neither a mux nor a hub"),
        ("topology", "add --hub ADDR"),
        ("--hub 127.0.0.1:1 topology", "add --identity DIR"),
        ("--hub 127.0.0.1:99999 topology", "is not an address"),
    ] {
        cluster.imipctl(arguments).fails(2, words);
    }
    // An unset shell variable must not turn into a flush of everything.
    run(cluster.command("imipctl", "--socket s flush").arg("")).fails(2, "at least one word");
    for (name, flags, words) in [
        ("h1", "--listen 0.0.0.0:2345 --check", "add --advertise HOST:2345"),
        ("h1", "--advertise [::]:2345 --check", "a wildcard cannot be dialled"),
        ("h1", "--lease 0 --check", "a lease lasts"),
        ("h1", "--cache-size lots --check", "64MiB"),
        ("vic/adm1", "--socket s", "missing --hub"),
        ("vic/adm1", "--hub 127.0.0.1:1", "missing --socket"),
        ("vic/adm1", "--socket s --hub 127.0.0.1:1 --transport udp", "choose one of auto, quic, tls"),
        ("vic/adm1", "--socket s --hub 127.0.0.1:1 --max-header 2MiB", "raise --max-hub-header"),
    ] {
        run(&mut cluster.node_command(name, flags)).fails(2, words);
    }
}

#[test]
fn what_cannot_be_reached_or_read_is_one_line_and_status_1() {
    let cluster = Cluster::new();
    cluster.imipctl("--socket nothing.sock request object vic").fails(1, "cannot reach a mux at nothing.sock");
    cluster.imipctl("--socket s serve --dir nothing").fails(1, "cannot serve nothing");
    cluster.imipctl("--hub 127.0.0.1:1 --identity nothing topology").fails(1, "imipctl ca issue");
    let nobody = own_address();
    cluster.imipctl(&format!("--hub {nobody} --identity admin topology")).fails(1, &nobody.to_string());
    run(&mut cluster.command("mi_hub", "--identity admin --state-dir s --check")).fails(1, "the role hub is needed");
}

#[test]
fn check_judges_the_settings_and_starts_nothing() {
    let cluster = Cluster::new();
    fs::write(cluster.path("good.toml"), "cache_size = '1GiB'\n").unwrap();
    fs::write(cluster.path("bad.toml"), "# the hub\ncache_sise = '1GiB'\n").unwrap();
    assert_eq!(run(&mut cluster.node_command("h1", "--config good.toml --check")).ok(), "the settings are valid\n");
    run(&mut cluster.node_command("h1", "--config bad.toml --check"))
        .fails(2, r#"bad.toml, line 2: mi_hub has no setting "cache_sise"; the nearest is "cache-size""#);
    assert!(!cluster.path("h1-state").exists());

    let check_mux =
        |flags: &str| run(&mut cluster.node_command("vic/adm1", &format!("--hub 127.0.0.1:1 --check {flags}")));
    check_mux("--socket s --socket-group no-such-group").fails(1, "there is no group");
    check_mux(&format!("--socket {}", "s".repeat(108))).fails(1, "is too long");
    check_mux("--socket new/s --hub 127.0.0.1:2,127.0.0.1:3").ok();
    assert!(!cluster.path("new").exists());

    // The units check before they reload.
    let [hub] = cluster.hubs("");
    run(&mut cluster.node_command("h1", &format!("--listen {} --check", hub.address))).ok();
}

#[test]
fn a_daemon_takes_each_setting_from_the_highest_source_that_has_it() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let file = format!("hub = ['{}']\nsocket = 'file.sock'\ncustomer = ['file']\ntransport = 'quic'", hub.address);
    fs::write(cluster.path("mux.toml"), file).unwrap();
    let mut command = cluster.node_command("vic/adm1", "--customer flag");
    command.envs([("IMIP_CONFIG", "mux.toml"), ("IMIP_CUSTOMER", "variable"), ("IMIP_TRANSPORT", "tls")]);
    let _mux = cluster.spawn("mux", command);
    let server = eventually("the mux joins", || cluster.server(&hub, "vic/adm1"));
    assert_eq!((server.customers, server.transport.as_str()), (vec!["flag".to_owned()], "tls"));
    assert!(cluster.path("file.sock").exists());
}

#[test]
fn a_socket_is_closed_to_others_and_replaced_only_when_stale() {
    let cluster = Cluster::new();
    let flags = format!("--hub {}", own_address());
    let mode = |socket: &str| fs::metadata(socket).unwrap().permissions().mode() & 0o777;
    let mut mux = cluster.node("vic/adm1", &flags);
    assert_eq!(mode(&mux.address), 0o600);
    let group = rustix::process::getegid().as_raw();
    assert_eq!(mode(&cluster.node("vic/adm2", &format!("{flags} --socket-group {group}")).address), 0o660);
    assert_eq!(mode(&cluster.node("vic/adm3", &format!("{flags} --socket-mode 0666")).address), 0o666);

    run(&mut cluster.node_command("vic/adm4", &format!("{flags} --socket {}", mux.address))).fails(1, &mux.address);
    Mid::new(&mux);
    mux.restart();
    Mid::new(&mux);
}

#[test]
fn a_second_daemon_on_the_same_port_or_state_is_refused() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    run(&mut cluster.node_command("h2", &format!("--listen {}", hub.address))).fails(1, &hub.address);
    let elsewhere = format!("--listen {}", own_address());
    run(&mut cluster.node_command("h1", &elsewhere)).fails(1, "h1-state");
}

#[test]
fn request_passes_everything_on_and_writes_the_bare_body() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let origin = Mid::serving(&mux, "order", 1).answer_with(|request| response(request.body.clone(), 0).with("n", 1));
    let body = b"\x1b[1m\0\xff\r\n";
    fs::write(cluster.path("body"), body).unwrap();
    let mut command = cluster.command("imipctl", "request order vic -1 --body - --field Colour=blå=x --idempotent -v");
    command.args(["--requester", "vic a  b"]).env("IMIP_SOCKET", &mux.address);
    let output = command.stdin(File::open(cluster.path("body")).unwrap()).output().unwrap();
    assert_eq!((output.status.code(), &*output.stdout, &*output.stderr), (Some(0), &body[..], &b"n: 1\n"[..]));
    let fields = &origin.seen()[0].fields;
    assert_eq!(
        ["identifier", "requester", "colour", "idempotent"].map(|key| fields.get(key).unwrap()),
        ["vic -1", "vic a b", "blå=x", "yes"]
    );
    cluster.control(&mux, "request object nowhere a b c").fails(1, "(code 4)");
}

#[test]
fn topology_in_json_names_each_hub_and_server() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let _mux = cluster.mux("vic/adm1", &hub, "");
    let arguments = format!("topology --json --identity admin --hub {0} --hub {0},{1}", own_address(), hub.address);
    let report: Value = serde_json::from_str(&cluster.imipctl(&arguments).ok()).unwrap();
    assert_eq!(json!(["name", "address", "up"].map(|key| &report["hubs"][0][key])), json!(["h1", hub.address, true]));
    let server = ["deployment", "server", "hub", "mids"].map(|key| &report["servers"][0][key]);
    assert_eq!(json!(server), json!(["vic", "adm1", "h1", 0]));
}

#[test]
fn flush_cleans_what_it_names_through_a_mux_or_a_hub() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs(LONG_LEASE);
    let mux = cluster.mux("vic/adm1", &hub, "");
    let (_origin, mut mid) = (Origin::of(&mux, "page", 600), Mid::new(&mux));
    let objects = [FORUM, "vic moeps Calendar 1"];
    for (node, words, survivors) in [
        (&mux, "MiniForum 1004", [false, true]),
        (&hub, "Calendar", [true, false]),
        (&mux, "--type object vic * Calendar", [true, false]),
        (&hub, "", [false, false]),
    ] {
        objects.iter().for_each(|object| drop(mid.warm(object)));
        cluster.control(node, &format!("flush {words}")).ok();
        assert_eq!(objects.map(|object| mid.ask(object).fields.get("cache_hit").is_some()), survivors, "{words}");
    }
    let mut typed_hub = cluster.command("imipctl", &format!("flush --hub {} --identity admin", hub.address));
    run(typed_hub.env("IMIP_SOCKET", "nothing.sock")).ok();
}

#[test]
fn a_closed_output_ends_a_command_quietly_and_a_full_one_fails_it() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let _origin = Origin::of(&mux, "page", 0);
    let topology = format!("--hub {} --identity admin topology", hub.address);
    let request = format!("--socket {} request object {FORUM}", mux.address);
    for arguments in ["--help", "ca list ca", &topology, &request] {
        let (_, closed) = std::io::pipe().unwrap();
        let finished = run(cluster.command("imipctl", arguments).stdout(closed));
        assert_eq!((finished.status, &*finished.stderr), (Some(0), ""), "{arguments}");
        let full = File::options().write(true).open("/dev/full").unwrap();
        run(cluster.command("imipctl", arguments).stdout(full)).fails(1, "cannot write to standard output");
    }
}

#[test]
fn a_healthy_daemon_logs_no_warning_and_nothing_for_each_request() {
    let cluster = Cluster::new();
    let [mut hub] = cluster.hubs(&format!("{LONG_LEASE} --log-format json"));
    let mut mux = cluster.mux("vic/adm1", &hub, "--log-format json");
    let (origin, mut mid) = (Origin::of(&mux, "page", 0), Mid::new(&mux));
    (0..50).for_each(|_| drop(mid.get(FORUM)));
    drop((origin, mid));
    for node in [&mut mux, &mut hub] {
        node.terminate();
        let log = node.log();
        let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.len() < 15 && lines.iter().all(|line| line["level"] == "INFO"), "{log}");
        assert_eq!((&lines[0]["message"], &lines[0]["address"]), (&"listening".into(), &node.address.as_str().into()));
    }
}

#[test]
fn a_standard_error_that_nobody_reads_stalls_neither_the_work_nor_the_exit() {
    let cluster = Cluster::new();
    let (mut unread, pipe) = std::io::pipe().unwrap();
    let socket = cluster.path("mux.sock").display().to_string();
    // A `Process` logs to a file, so the pipe goes in as input and a shell turns it into standard error.
    let mut command = Command::new("sh");
    let mux = cluster.node_command("vic/adm1", &format!("--hub {} --socket {socket} --log-level trace", own_address()));
    command.args(["-c", "exec \"$@\" 2>&0", "sh"]).arg(mux.get_program()).args(mux.get_args());
    rustix::fs::fcntl_setfl(&pipe, rustix::fs::OFlags::NONBLOCK).unwrap();
    until("the pipe is full", || (0..64).any(|_| rustix::io::write(&pipe, &[b'x'; 4096]).is_err()));
    rustix::fs::fcntl_setfl(&pipe, rustix::fs::OFlags::empty()).unwrap();
    command.current_dir(cluster.path("")).stdin(pipe);
    let mut mux = Process::start(command, cluster.path("mux.log"));

    assert_eq!(Mid::connect(&socket).call(Message::new(Kind::HelloMid)).kind, Kind::Welcome);
    mux.terminate();
    drop(mux);
    let mut written = String::new();
    unread.read_to_string(&mut written).unwrap();
    assert_eq!(written.trim_start_matches('x'), "", "the pipe was not full");
}
