//! `its` between real sockets, mids and daemons.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use imip_client::its::{Class, FourBytes, PathwayMessage, RemoteMessage};
use imip_client::{Code, blocking};

use crate::harness::{Cluster, Node, PATIENCE, Process, own_address, run};

struct Its {
    address: SocketAddr,
    process: Process,
}

impl Its {
    fn start(cluster: &Cluster, mux: &Node, flags: &str) -> Self {
        let address = own_address();
        let command = cluster.command("its", &format!("--socket {} --listen {address} {flags}", mux.address));
        let process = cluster.spawn(&format!("its-{}", address.port()), command);
        process.await_log("connected to the mux");
        Self { address, process }
    }

    fn connect(&self) -> Connection {
        Connection::new(TcpStream::connect(self.address).unwrap())
    }

    /// A server of function 3011.
    fn server(&self) -> Connection {
        let mut server = self.connect();
        assert_eq!(server.ask("000018701000003011"), "000018701000003011");
        server.send("000018701200000000");
        server
    }
}

struct Connection(TcpStream);

impl Connection {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    fn send(&mut self, message: &str) {
        self.0.write_all(message.as_bytes()).unwrap();
    }

    fn receive(&mut self) -> String {
        let mut message = String::new();
        (&self.0).take(6).read_to_string(&mut message).unwrap();
        (&self.0).take(message.parse::<u64>().unwrap() - 6).read_to_string(&mut message).unwrap();
        message
    }

    fn ask(&mut self, message: &str) -> String {
        self.send(message);
        self.receive()
    }

    #[track_caller]
    fn say(&mut self, text: &str, to: &mut Self) {
        self.send(&data(text));
        assert_eq!(to.receive(), data(text));
    }

    #[track_caller]
    fn expect_end(&mut self) {
        assert_eq!(self.0.read(&mut [0]).unwrap(), 0);
    }
}

fn data(text: &str) -> String {
    format!("{:06}701800003011{text}", text.len() + 18)
}

/// A client at `near` and a server at `far` that have exchanged a message each way.
fn session(near: &Its, far: &Its) -> (Connection, Connection) {
    let (mut client, mut server) = (near.connect(), far.server());
    client.say("<xml>122</xml>", &mut server);
    server.say("<xml-data/>", &mut client);
    (client, server)
}

#[test]
fn a_session_across_two_servers_keeps_its_order_through_a_hubs_crash() {
    let cluster = Cluster::new();
    let [mut first, second, _third] = cluster.hubs("");
    let (adm1, adm2) = (cluster.mux("vic/adm1", &first, ""), cluster.mux("vic/adm2", &second, ""));
    let [near, far] = [&adm1, &adm2].map(|mux| Its::start(&cluster, mux, "--link-timeout 60"));
    let (mut client, mut server) = session(&near, &far);
    // Large and small messages take different lanes, and so overtake each other.
    let message = |number: usize| {
        data(&format!("{number}{}", " ".repeat([0, 9, 40_000, 3, 999_000][number % 5] >> (number % 3 * 2))))
    };
    let mut sender = Connection::new(client.0.try_clone().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| (0..45).for_each(|number| sender.send(&message(number))));
        scope.spawn(|| {
            for _ in 0..45 {
                let question = server.receive();
                server.send(&question);
            }
            server.0.shutdown(Shutdown::Both).unwrap();
        });
        for number in 0..45 {
            assert!(client.receive() == message(number), "message {number}");
            if number == 10 {
                first.kill();
            }
        }
    });
    client.expect_end();
}

#[test]
fn clients_at_two_switches_of_one_server_take_turns_at_one_socket_server() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let switches = [(); 2].map(|()| Its::start(&cluster, &mux, ""));
    let mut server = switches[0].server();
    std::thread::scope(|scope| {
        for number in 0..12 {
            let mut client = switches[number % 2].connect();
            scope.spawn(move || {
                (0..3).for_each(|_| assert_eq!(client.ask(&data(&number.to_string())), data(&number.to_string())))
            });
        }
        for _ in 0..12 {
            let first = server.receive();
            assert_eq!([server.ask(&first), server.ask(&first)], [first.as_str(); 2]);
            server.send(&first);
        }
    });
}

#[test]
fn a_session_ends_on_both_sides_by_idleness_sigterm_or_a_crash() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (adm1, adm2) = (cluster.mux("vic/adm1", &hub, ""), cluster.mux("vic/adm2", &hub, ""));
    let near = Its::start(&cluster, &adm1, "--link-timeout 3");
    type End = fn(&mut Process);
    for (flags, end) in [("--idle-timeout 2", (|_| {}) as End), ("", Process::terminate), ("", Process::kill)] {
        let mut far = Its::start(&cluster, &adm2, flags);
        let (mut client, mut server) = session(&near, &far);
        end(&mut far.process);
        client.expect_end();
        server.expect_end();
    }
}

#[test]
fn bad_messages_get_their_codes_and_disturb_nobody() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    let its = Its::start(&cluster, &mux, "--max-connections 3 --max-message 1KiB --partial-timeout 1");
    let (mut client, mut server) = session(&its, &its);
    let mut stranger = its.connect();
    for (sent, code) in [
        ("00001870x800003011", "6004"),
        ("000018700000003011", "6008"),
        (&data(&"x".repeat(1024 - 17)), "6014"),
        ("000018701200000000", "6312"),
        ("000018701800009999", "6316"),
    ] {
        assert_eq!(&stranger.ask(sent)[10..14], code, "{sent}");
    }
    let mut fourth = its.connect();
    assert_eq!(fourth.ask(&data("")), "000018000062000000");
    fourth.expect_end();
    for (sent, code) in [("00x018701800003011", "6000"), ("000003701800003011", "6002"), ("00005070", "6002")] {
        assert_eq!(&stranger.ask(sent)[10..14], code, "{sent}");
        stranger.expect_end();
        stranger = its.connect();
    }
    client.say("still here", &mut server);
}

#[test]
fn a_pathway_class_on_another_server_answers_in_the_same_layout() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (adm1, adm2) = (cluster.mux("vic/adm1", &hub, ""), cluster.mux("vic/adm2", &hub, ""));
    let its = Its::start(&cluster, &adm1, "");
    let mid = blocking::Client::connect(&adm2.address).unwrap();
    let requests = mid.incoming(Class::new("$pwy", "my-svr").unwrap().offer(1)).unwrap();
    let serving = std::thread::spawn(|| {
        requests.serve(|request| {
            let message = PathwayMessage::from_request(&request)?;
            match message.trans_code.as_bytes() {
                b"1234" => Ok(message.reply(message.data.repeat(2))),
                b"0001" => Ok(message.reply_with_code(FourBytes(*b"0042"), "why")),
                b"0002" => Ok(message.reply(vec![0; 999_999])),
                _ => Err(Code(404).because("no such transaction").into()),
            }
        });
    });
    let mut client = its.connect();
    let (names, c_names) = ("$PWY    MY-SVR          ", "$pwy\0old my-svr\0\0\0\0\0\0\0\0\0");
    let unknown = format!("{:24}", "$pwy\nx: y");
    for (sent, reply) in [
        (format!("00004012340000{names}ab"), format!("00004212340000{names}abab")),
        (format!("00003812349999{c_names}"), format!("00003812340000{c_names}")),
        (format!("00003800010000{names}"), format!("00004100010042{names}why")),
        (format!("00003800020000{names}"), format!("00003800026014{names}")),
        (format!("00003800030000{names}"), format!("00003800030404{names}")),
        (format!("00003812340000{unknown}"), format!("00003812346316{unknown}")),
    ] {
        assert_eq!(client.ask(&sent), reply);
    }
    mid.close();
    serving.join().unwrap();
}

#[test]
fn a_mids_message_reaches_the_numbered_server_and_sighup_reads_the_hosts_again() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (vic, snc) = (cluster.mux("vic/adm1", &hub, ""), cluster.mux("snc/web1", &hub, ""));
    let (address, unused) = (own_address(), own_address());
    let remote = TcpListener::bind(address).unwrap();
    fs::write(cluster.path("hosts"), format!("<{}/001> # SERVER 1\r\n;\r\n", address.ip())).unwrap();
    let mut its = Its::start(&cluster, &vic, "--hosts hosts --max-receives 1");
    let mid = blocking::Client::connect(&vic.address).unwrap();
    let message = |number, port| RemoteMessage { port: Some(port), ..RemoteMessage::new(1234, number, "balance") };
    let code = |number, port| mid.send_remote(message(number, port)).unwrap_err().code().unwrap().0;
    assert_eq!([code(2, address.port()), code(1, unused.port())], [7405, 6316]);
    fs::write(cluster.path("hosts"), format!("<{}/001>", its.address.ip())).unwrap();
    assert!(its.process.reload().contains("reloaded"));
    assert!(mid.send_remote(message(1, 0)).unwrap_err().to_string().contains("is this its itself"));

    fs::write(cluster.path("hosts"), format!("<{}/002>", address.ip())).unwrap();
    assert!(its.process.reload().contains("reloaded"));
    fs::write(cluster.path("hosts"), "\n<nonsense>").unwrap();
    assert!(its.process.reload().contains("hosts: line 2"));
    assert_eq!(code(1, address.port()), 7405);
    for (reply, outcome) in [("00001612340007ok", Ok("00001612340007ok")), ("garbage", Err(6000)), ("0000", Err(6312))]
    {
        let got = std::thread::scope(|scope| {
            let call = scope.spawn(|| mid.send_remote(message(2, address.port())));
            let mut connection = Connection::new(remote.accept().unwrap().0);
            assert_eq!(connection.receive(), message(2, address.port()).encode().unwrap());
            assert_eq!(code(2, address.port()), 6202);
            connection.send(reply);
            drop(connection);
            call.join().unwrap()
        });
        let got = got.map(|reply| reply.as_bytes().clone()).map_err(|error| error.code().unwrap().0);
        assert_eq!(got, outcome.map(Into::into));
    }

    let outsider = blocking::Client::connect(&snc.address).unwrap();
    let refused = outsider.request(message(2, address.port()).to_request("vic").unwrap());
    assert_eq!(refused.unwrap_err().code(), Some(Code::FORBIDDEN));
}

#[test]
fn it_waits_for_its_mux_and_switches_between_its_own_sockets_without_a_hub() {
    let cluster = Cluster::new();
    let start = |name| {
        let address = own_address();
        let process =
            cluster.spawn(name, cluster.command("its", &format!("--socket vic-adm1.sock --listen {address}")));
        process.await_log("waiting for the mux");
        Its { address, process }
    };
    start("impatient").process.terminate();
    let mut its = start("its");
    let mut mux = cluster.node("vic/adm1", &format!("--hub {}", own_address()));
    let (mut client, mut server) = session(&its, &its);
    let mut next = its.connect();
    next.send(&data("next"));
    mux.kill();
    client.say("and without a mux", &mut server);
    server.say("too", &mut client);
    drop(client);
    assert_eq!(server.receive(), data("next"));
    its.process.terminate();
    next.expect_end();
}

#[test]
fn a_wrong_flag_or_hosts_file_gets_one_line() {
    let cluster = Cluster::new();
    let its = |flags: &str| run(&mut cluster.command("its", &format!("--socket mux.sock {flags}")));
    fs::write(cluster.path("hosts"), "<127.0.0.1/001>\n<127.0.0.2/001>\n").unwrap();
    its("--check --hosts hosts").fails(1, "hosts: line 2: 001 is already");
    its("--hosts absent").fails(1, "cannot read the hosts file absent");
    its("--listen nowhere").fails(2, "127.0.0.1:3400");
    let taken = TcpListener::bind(own_address()).unwrap();
    its(&format!("--listen {}", taken.local_addr().unwrap())).fails(1, "choose another address");
    its("--check").ok();
}
