//! From `ecstool -s` to MSG_PROC.

use std::fs;

use super::{Network, RECORD, Site, noise};
use crate::harness::until;

const PROCESS: &str = "MSG_PROC | ./process";

#[test]
fn any_bytes_arrive_whole_and_reach_no_shell() {
    let network = Network::new();
    let (sender, receiver) = (network.site("$(id);*", &network.snc, ""), network.site("BB", &network.vic, ""));
    receiver.configure(r#"MSG_PROC | ./process 'an option' \| | a comment"#);
    receiver.script("process", r#"cp "$3" "copy$5"; echo "$1,$2,$4,$5" >> received"#);
    sender.tool("-a BB vic/adm1").ok();
    receiver.tool("-a $(id);* snc/web1").ok();
    let bodies = [Vec::new(), noise(1000), noise(1_300_000)];
    bodies.iter().for_each(|body| sender.send("BB", body));
    let _daemons = [sender.start(), receiver.start()];
    receiver.await_received(&["an option,|,$(id);*,1", "an option,|,$(id);*,2", "an option,|,$(id);*,3"]);
    assert!((1..).zip(bodies).all(|(seq, body)| fs::read(receiver.path(&format!("copy{seq}"))).unwrap() == body));
    until("the file is deleted", || fs::read_dir(receiver.path("tmp/$(id);*")).unwrap().count() == 1);
}

#[test]
fn a_failing_msg_proc_is_retried_and_reported_until_its_message_is_skipped() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    bb.configure("ADM_ADDR | admin@localhost");
    bb.script("sendmail", r#"{ echo "$@"; cat; } >> mail"#);
    bb.script("process", &format!(r#"if grep -q bad "$1"; then echo x >> tries; echo no good; exit 3; fi; {RECORD}"#));
    let _daemons = [aa.start(), bb.start()];
    ["one", "bad", "three"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_in("tries", "x\nx\nx\n");
    bb.await_in("mail", "message 2 from AA: MSG_PROC ended with exit status: 3 (no good)");
    assert!(bb.read("mail").starts_with("-i admin@localhost\nTo: admin@localhost\n"));
    assert_eq!((bb.read("mail").matches("BB: MSG_PROC").count(), bb.read("received").as_str()), (1, "AA 1 one\n"));
    bb.ecs("skip AA 3").fails(1, "the next message from AA is 2");
    bb.ecs("skip AA 2").ok();
    bb.await_received(&["AA 1 one", "AA 3 three"]);
    assert_eq!(bb.ecs("mbox in AA:2").ok(), "bad");
}

#[test]
fn a_hanging_msg_proc_holds_up_only_its_own_sender() {
    let network = Network::new();
    let ([aa, bb], cc) = (network.pair(PROCESS), network.site("CC", &network.snc, ""));
    cc.tool("-a BB vic/adm1").ok();
    bb.tool("-a CC snc/web1").ok();
    bb.script("process", &format!(r#"if grep -q hang "$1"; then echo hanging > sign; sleep 70; fi; {RECORD}"#));
    let _daemons = [aa.start(), bb.start(), cc.start()];
    ["hang", "after"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_in("sign", "hanging");
    cc.send("BB", "meanwhile");
    bb.await_received(&["CC 1 meanwhile"]);
    bb.ecs("skip AA").ok();
    bb.await_received(&["CC 1 meanwhile", "AA 2 after"]);
}

#[test]
fn a_msg_proc_that_takes_too_long_is_killed_and_run_again() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nT_MSG_PROC | 0.5");
    bb.script("process", &format!("[ -e cured ] || sleep 70; {RECORD}"));
    let _daemons = [aa.start(), bb.start()];
    aa.send("BB", "slow");
    bb.await_in("ecs.err", "MSG_PROC was killed after T_MSG_PROC");
    fs::write(bb.path("cured"), "").unwrap();
    bb.await_in("received", "AA 1 slow");
}

#[test]
fn a_run_that_outlives_its_daemon_is_not_overtaken() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    let wait = "echo waiting > sign; for _ in $(seq 1200); do [ -e go ] && break; sleep 0.05; done";
    bb.script("process", &format!("[ -e sign ] || {{ {wait}; }}; {RECORD}"));
    let (_sender, mut receiver) = (aa.start(), bb.start());
    aa.send("BB", "one");
    bb.await_in("sign", "waiting");
    receiver.restart();
    aa.send("BB", "two");
    bb.await_state("in_seq", 2);
    fs::write(bb.path("go"), "").unwrap();
    bb.await_received(&["AA 1 one", "AA 1 one", "AA 2 two"]);
}

#[test]
fn an_unknown_nodes_messages_are_kept_until_it_is_added() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    bb.tool("-d AA").ok();
    aa.send("BB", "early bird");
    let (sender, _receiver) = (aa.start(), bb.start());
    until("it is stored", || bb.ecs("mbox store").ok().contains("AA:1, unopened: unknown node at snc/web1"));
    bb.await_in("ecs.err", "ecstool -a AA snc/web1");
    assert!(bb.ecs("mbox trash").ok().contains("meta-message of AA"));
    drop(sender);
    bb.tool("-a AA snc/web1").ok();
    bb.await_received(&["AA 1 early bird"]);
}

#[test]
fn a_sender_is_believed_only_at_its_addresses_and_reached_at_either() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nT_SCN | 0.2");
    bb.tool("-m AA snc/web2").ok();
    aa.tool("-m BB vic/gone vic/adm1").ok();
    aa.send("BB", "moved");
    let _daemons = [aa.start(), bb.start()];
    bb.await_in("ecs.err", "a packet from AA at snc/web1 is refused: that is not its address");
    assert_eq!(bb.state("in_seq"), 0);
    bb.tool("-m AA snc/web2 snc/web1").ok();
    bb.await_received(&["AA 1 moved"]);
}

#[test]
fn networks_with_the_same_node_names_share_servers_without_mixing() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    let twin = |site: &Site, name| Site::new(network.cluster.path(name), &(site.read("ecs.cfg") + "MAIL_MRK | TEST\n"));
    let (test_aa, test_bb) = (twin(&aa, "test-aa"), twin(&bb, "test-bb"));
    test_aa.tool("-a BB vic/adm1").ok();
    test_bb.tool("-a AA snc/web1").ok();
    let _daemons = [&aa, &bb, &test_aa, &test_bb].map(Site::start);
    aa.send("BB", "real");
    test_aa.send("BB", "test");
    bb.await_received(&["AA 1 real"]);
    test_bb.await_received(&["AA 1 test"]);
}

#[test]
fn with_a_key_on_one_side_nothing_flows_until_both_have_one() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nT_SCN | 0.2");
    aa.ecs("key new").ok();
    bb.ecs("key new").ok();
    aa.give_key_to(&bb, "AA");
    aa.send("BB", "secret");
    bb.send("AA", "reply");
    let _daemons = [aa.start(), bb.start()];
    bb.await_in("ecs.err", "it is in clear text");
    bb.await_in("ecs.err", "AA has no key for BB");
    assert_eq!([aa.state("in_seq"), bb.state("in_seq")], [0, 0]);
    bb.give_key_to(&aa, "BB");
    bb.await_received(&["AA 1 secret"]);
    aa.await_received(&["BB 1 reply"]);
    aa.ecs("key new").fails(1, "add --force");
}

#[test]
fn a_silent_partner_is_reported_in_the_log_format() {
    let network = Network::new();
    let [aa, _] = network.pair("T_CHK | 0.1");
    let _daemon = aa.start();
    aa.await_in("ecs.err", "| ecs | SILENT | BB is silent");
    let shape: String = aa.read("ecs.err").chars().take(23).map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
    assert_eq!(shape, "0000/00/00, 00:00:00 | ");
    assert!(aa.ecs("mbox out").ok().contains("BB is silent"));
    until("the check sees it", || aa.tool("-c").ok().starts_with("BB is silent"));
}
