//! commd through its tools and the Rust client.

use std::fs;
use std::process::Command;
use std::task::{Context, Waker};
use std::time::Duration;

use imip_client::blocking::Client;
use imip_client::commd::{self, Acks, Address, BlockingCommproc, Commproc};
use imip_wire::{Code, Kind, Message};

use crate::harness::{Cluster, Mid, Node, PATIENCE, Process, code, request, run, until};

fn tool(cluster: &Cluster, mux: &Node, line: &str) -> Command {
    let (program, arguments) = line.split_once(' ').unwrap();
    let mut command = cluster.command(program, arguments);
    command.env("IMIP_SOCKET", &mux.address);
    command
}

/// A mux whose hub does not exist.
fn lone_mux(cluster: &Cluster, flags: &str) -> Node {
    cluster.node("vic/adm1", &format!("--hub {} {flags}", crate::harness::own_address()))
}

fn enroll(mux: &Node, name: &str) -> BlockingCommproc {
    BlockingCommproc::enroll(&Client::connect(&mux.address).unwrap(), name, 0).unwrap()
}

fn start_receiver(cluster: &Cluster, mux: &Node, name: &str) -> Process {
    let receiver = cluster.spawn(name, tool(cluster, mux, &format!("tstrcv -s -enrollname {name} -t 600")));
    let ask = format!("tstsnd -ae localhost {name} 0");
    until("the receiver is enrolled", || run(&mut tool(cluster, mux, &ask)).status == Some(0));
    receiver
}

#[test]
fn the_tools_work_on_one_host_without_a_hub() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    let run = |line| run(&mut tool(&cluster, &mux, line));
    for (name, send, verdict, printed) in [
        ("a", "tstsnd -s -enrollid 7", "taken\n", "vic/adm1:tstsnd:7 hello from tstsnd\n"),
        (
            "b",
            "tstsnd -w -host ADM1 --commproc b -enrollid 7 --message -id",
            "acknowledged\n",
            "vic/adm1:tstsnd:7 -id\n",
        ),
        ("c", "tstsnd -commproc c -enrollname qsub -enrollid 8 -message x", "buffered\n", "vic/adm1:qsub:8 x\n"),
    ] {
        let mut receiver = start_receiver(&cluster, &mux, name);
        assert_eq!(run(send).ok(), verdict);
        assert_eq!((receiver.wait(), &*receiver.log()), (Some(0), printed));
    }
    run("tstsnd -ae adm1 any 0").fails(1, "adm1:any:0 is not enrolled");
    run("tstsnd -commproc qmaster").fails(1, "qmaster:0 is not enrolled (code 100)");
    run("tstsnd -s -host adm2 -t 0.1").fails(1, "this mux has no hub");
    run("tstrcv -enroll x").fails(1, "add -s to wait");
    run("tstrcv -s -t 0.1").fails(1, "no message came");
    run("tstsnd -id 70000").fails(2, "up to 65535");
    run("tstsnd -hots adm1").fails(2, "--hots");
    run("tstsnd -host=adm1 -commproc=qmaster -st5").fails(1, "adm1:qmaster:0 is not enrolled");
    run("commdcntl -k -d").fails(2, "cannot be used with");
    crate::harness::run(tool(&cluster, &mux, "tstrcv -s").env("COMMD_HOST", "adm2")).fails(1, "its own mux");
    crate::harness::run(&mut cluster.command("tstrcv", "")).fails(2, "set IMIP_SOCKET");
}

#[test]
fn a_killed_process_has_left() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    start_receiver(&cluster, &mux, "qmaster").kill();
    until("it has left", || run(&mut tool(&cluster, &mux, "tstsnd -ae adm1 qmaster 0")).status == Some(1));
}

#[test]
fn an_operator_can_trace_dump_and_kill_without_seeing_a_body() {
    let cluster = Cluster::new();
    let mut mux = lone_mux(&cluster, "");
    let mut trace = cluster.spawn("trace", tool(&cluster, &mux, "commdcntl -t 1"));
    let (qmaster, qsub) = (enroll(&mux, "qmaster"), enroll(&mux, "qsub"));
    until("a message is traced", || {
        qsub.post(qmaster.address(), "secret").unwrap();
        trace.log().contains("send_message name=qsub id=2 to_host=vic/adm1 to_name=qmaster")
    });
    let dump = run(&mut tool(&cluster, &mux, "commdcntl -d")).ok();
    assert!(dump.contains("commproc qmaster:1") && dump.contains("message from vic/adm1:qsub:2, 6 bytes"), "{dump}");
    run(&mut tool(&cluster, &mux, "commdcntl -k")).ok();
    assert_eq!((mux.wait(), trace.wait()), (Some(0), Some(0)));
    assert!(!(dump + &trace.log()).contains("secret"));
}

#[test]
fn a_mid_can_neither_send_nor_serve_commds_own_requests() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    let mut mid = Mid::new(&mux);
    assert_eq!(code(&mid.call(request("commd", "vic").with("server", "adm1").with("call", "open"))), 6);
    assert_eq!(code(&mid.call(Message::new(Kind::HelloMid).with("serves", "object commd"))), 6);
    assert_eq!(code(&mid.call(Message::new(Kind::Enroll).with("name", "a:b"))), 2);
}

#[test]
fn the_aliases_are_read_after_a_failed_look_up_and_on_sighup() {
    let cluster = Cluster::new();
    let write = |text: &str| fs::write(cluster.path("aliases"), text).unwrap();
    write("a x\nb x\n");
    let check = "--hub 127.0.0.1:1 --socket s --aliases aliases --check";
    run(&mut cluster.node_command("snc/web1", check)).fails(1, "aliases: line 2: snc/x already stands for snc/a");

    write("");
    let [hub] = cluster.hubs("");
    let (mut near, far) = (cluster.mux("snc/web1", &hub, "--aliases aliases"), cluster.mux("Vic/Adm1", &hub, ""));
    let _qmaster = enroll(&far, "qmaster");
    let ask = |near: &Node, host| run(&mut tool(&cluster, near, &format!("tstsnd -ae {host} qmaster 0")));
    ask(&near, "master").fails(1, "the host snc/master is unknown");
    write("vic/adm1, master # the boss\r\n");
    ask(&near, "master").ok();

    write("vic/adm1 = master\n");
    assert!(near.reload().contains("line 1"));
    ask(&near, "master").ok();
    write("web1 master\n");
    near.reload();
    ask(&near, "master").fails(1, "is not enrolled");
}

#[test]
fn messages_arrive_once_and_in_order_while_hubs_fail() {
    let cluster = Cluster::new();
    let mut hubs: [Node; 3] = cluster.hubs("");
    let (near, far) = (cluster.mux("snc/web1", &hubs[0], ""), cluster.mux("vic/adm1", &hubs[1], ""));
    let (sender, receiver) = (enroll(&near, "sender"), enroll(&far, "receiver"));
    let to = receiver.address().clone();
    let sending = std::thread::spawn(move || {
        for number in 0..1200_u32 {
            // Large bodies travel on another stream, and so are overtaken.
            let body = number.to_be_bytes().repeat(if number % 7 == 0 { 5000 } else { 1 });
            if number % 100 == 0 { sender.send(&to, body, PATIENCE) } else { sender.post(&to, body).map(drop) }
                .unwrap();
        }
        sender.acks(PATIENCE).unwrap()
    });
    for number in 0..1200_u32 {
        match number {
            305 => hubs[0].restart(),
            605 => hubs[1].restart(),
            905 => hubs[2].terminate(),
            _ => {}
        }
        assert_eq!(receiver.receive(&Address::ANY, PATIENCE).unwrap().unwrap().body[..4], number.to_be_bytes());
    }
    assert_eq!(sending.join().unwrap(), Acks::Progress { last: Some(1188), outstanding: 0 });
    assert_eq!(receiver.receive(&Address::ANY, Duration::ZERO).unwrap(), None);
}

#[test]
fn commprocs_carry_on_after_their_mux_restarts_and_hear_what_was_lost() {
    let cluster = Cluster::new();
    let [hub] = cluster.hubs("");
    let (near, mut far) = (cluster.mux("snc/web1", &hub, ""), cluster.mux("vic/adm1", &hub, ""));
    let (qstat, qsub, deaf) = (enroll(&near, "qstat"), enroll(&far, "qsub"), enroll(&far, "deaf"));
    let mut receiver = start_receiver(&cluster, &far, "qmaster");
    let mid = qstat.post(deaf.address(), "never taken").unwrap();
    qsub.post(deaf.address(), "never taken").unwrap();

    far.terminate();
    far.restart();
    assert!(matches!(qstat.acks(PATIENCE).unwrap(), Acks::Failed { mid: Some(failed), .. } if failed == mid));
    assert!(matches!(qsub.acks(PATIENCE).unwrap(), Acks::Failed { failure, .. } if failure.code == Code::LOST));
    until("qmaster is back", || run(&mut tool(&cluster, &near, "tstsnd -ae vic/adm1 qmaster 0")).status == Some(0));
    qstat.send(&Address::new("vic/adm1", "qmaster", 0), "again", PATIENCE).unwrap();
    assert_eq!((receiver.wait(), &*receiver.log()), (Some(0), "snc/web1:qstat:1 again\n"));
}

#[test]
fn failures_beyond_those_that_the_mux_keeps_are_reported_without_a_number() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    let (qsub, deaf) = (enroll(&mux, "qsub"), enroll(&mux, "deaf"));
    let mids: Vec<_> = (0..1030).map(|_| Some(qsub.post(deaf.address(), "").unwrap())).collect();
    deaf.leave().unwrap();
    let failed = std::iter::from_fn(|| match qsub.acks(PATIENCE).unwrap() {
        Acks::Failed { mid, .. } => Some(mid),
        Acks::Progress { .. } => None,
    });
    assert_eq!(failed.collect::<Vec<_>>(), [&mids[..1024], &[None]].concat());
}

#[tokio::test]
async fn a_cancelled_receive_loses_nothing_and_a_dropped_commproc_leaves() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    let client = imip_client::Client::connect(&mux.address).await.unwrap();
    let commproc = Commproc::enroll(&client, "self", 0).await.unwrap();
    let (address, any) = (commproc.address().clone(), Address::ANY);
    let mut receiving = Box::pin(commproc.receive(&any, PATIENCE));
    assert!(receiving.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    // This is answered after the delivery, which is then dropped unread.
    commproc.post(&address, "kept").await.unwrap();
    drop(receiving);
    assert_eq!(commproc.receive(&any, PATIENCE).await.unwrap().unwrap().body, "kept");
    drop(commproc);
    assert!(!commd::is_enrolled(&client, &address, PATIENCE).await.unwrap());
}

#[test]
fn the_machines_own_name_is_this_host() {
    let cluster = Cluster::new();
    let mux = lone_mux(&cluster, "");
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    let _receiver = start_receiver(&cluster, &mux, "qmaster");
    run(&mut tool(&cluster, &mux, &format!("tstsnd -ae {} qmaster 0", name.trim()))).ok();
}
