//! Backups, restores, damage and archives.

use std::fs;

use super::{Network, damage};
use crate::harness::{run, until};

const PROCESS: &str = "MSG_PROC | ./process\nT_SCN | 0.2";

#[test]
fn a_restored_node_gets_its_messages_again_and_reuses_no_number() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    aa.send("BB", "one");
    let backup = fs::read(aa.path("ecs.db")).unwrap();
    let (mut daemon, mut partner) = (aa.start(), bb.start());
    aa.send("BB", "two");
    bb.send("AA", "hello");
    bb.await_state("processed", 2);
    aa.await_state("processed", 1);
    daemon.terminate();
    partner.terminate();
    bb.ecs("archive").ok();

    fs::write(aa.path("ecs.db"), backup).unwrap();
    fs::remove_file(aa.path("received")).unwrap();
    aa.send("BB", "three");
    daemon.restart();
    partner.restart();
    bb.await_received(&["AA 1 one", "AA 2 two", "AA 3 three"]);
    aa.await_received(&["BB 1 hello"]);
    aa.await_in("ecs.err", "the messages numbered 2 here are sent as 3");
}

#[test]
fn a_message_that_is_damaged_at_the_receiver_is_fetched_again() {
    let network = Network::new();
    let [aa, bb] = network.pair("T_SCN | 0.2");
    let (_sender, mut receiver) = (aa.start(), bb.start());
    ["one", "pay 100 to Ann", "three"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_state("in_seq", 3);
    receiver.terminate();
    damage(&bb.path("ecs.db"), "100 to Ann");
    bb.ecs("mbox in AA:2").fails(1, "is damaged");
    bb.configure("MSG_PROC | ./process");
    receiver.restart();
    bb.await_received(&["AA 1 one", "AA 2 pay 100 to Ann", "AA 3 three"]);
    bb.await_in("ecs.err", "| DAMAGED |");
}

#[test]
fn a_message_that_is_damaged_at_the_sender_holds_up_the_rest_until_a_resync() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    ["one", "pay 100 to Ann", "three"].into_iter().for_each(|body| aa.send("BB", body));
    damage(&aa.path("ecs.db"), "100 to Ann");
    let _daemons = [aa.start(), bb.start()];
    bb.await_in("ecs.err", "AA no longer holds its messages 2; to go on without them: ecs resync AA");
    bb.await_received(&["AA 1 one"]);
    assert!(bb.tool("-v").ok().contains(" -2 "));
    bb.ecs("resync AA").ok();
    bb.await_received(&["AA 1 one", "AA 3 three"]);
}

#[test]
fn a_sender_keeps_its_messages_until_they_are_backed_up_and_acknowledged() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nT_SCN | 0.2\nBCK_DIR | backup\nACK_THRES | 1");
    let (_sender, mut receiver) = (aa.start(), bb.start());
    ["one", "From me", "three"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_state("processed", 3);
    let copies = bb.read("backup/in_bck");
    assert!(copies.contains("Subject: EMDIS:AA:2\nX-ECS-Length: 7\n\n>From me\n\n"), "{copies}");
    bb.ecs("archive").fails(1, "ECS is running");
    assert!(bb.ecs("ack_all").stderr.contains("1-3 from AA: not backed up"));
    assert_eq!(aa.ecs("clean_outboxes").ok(), "removed 0 messages from out_BB\n");

    receiver.terminate();
    assert_eq!(bb.ecs("-s archive -X /dev/full").status, Some(1));
    assert!(bb.path("backup/in_bck").exists() && bb.ecs("ack_all").stderr.contains("not backed up"));
    bb.ecs("archive -X all.tar").ok();
    assert!(bb.read("all.tar").contains(&copies) && bb.read("all.tar").contains("archive/ecs_node_tbl.asc_"));
    assert!(!bb.path("backup/in_bck").exists() && !bb.read("ecs.log").contains("RECEIVED"));
    assert_eq!(bb.ecs("mbox in").ok().lines().count(), 1);
    run(&mut bb.command("ecs_ack_all", "")).ok();
    receiver.restart();
    aa.await_state("ack_seq", 3);
    assert_eq!(aa.ecs("clean_outboxes").ok(), "removed 2 messages from out_BB\n");

    bb.ecs("resend_req AA 2-3").ok();
    aa.await_in("ecs.err", "BB asks for messages 2, which out_BB does not hold");
    until("the duplicate is trashed", || bb.ecs("mbox trash").ok().contains("AA:3: duplicate"));
    assert_eq!(bb.read("received").lines().count(), 3);
}

#[test]
fn nothing_is_processed_before_its_backup_copy_is_made() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process\nT_SCN | 0.2\nBCK_DIR | backup\nACK_WHEN | PROCESSED");
    fs::write(bb.path("backup"), "a file in the way").unwrap();
    let _daemons = [aa.start(), bb.start()];
    aa.send("BB", "one");
    bb.await_in("ecs.err", "messages from AA wait for BCK_DIR");
    assert_eq!((bb.read("received").as_str(), aa.state("ack_seq")), ("", 0.into()));
    fs::remove_file(bb.path("backup")).unwrap();
    bb.await_received(&["AA 1 one"]);
    aa.await_state("ack_seq", 1);
}

#[test]
fn numbers_that_were_set_by_hand_on_both_nodes_hold() {
    let network = Network::new();
    let [aa, bb] = network.pair(PROCESS);
    for (site, old, new) in [(&aa, "|0|0|0|0|0", "|0|0|500|0|500"), (&bb, "|0|0|0|0|0", " | 499 | 0|0|0|0\r")] {
        site.tool("-E").ok();
        fs::write(site.path("ecs_node_tbl.asc"), site.read("ecs_node_tbl.asc").replace(old, new)).unwrap();
        site.tool("-I").ok();
    }
    bb.tool("-r AA 500").ok();
    aa.send("BB", "next");
    let _daemons = [aa.start(), bb.start()];
    bb.await_received(&["AA 501 next"]);
    aa.tool("-I").fails(1, "ECS is running");
}

#[test]
fn a_message_whose_row_is_lost_is_fetched_again_and_a_registered_one_is_not() {
    let network = Network::new();
    let [aa, bb] = network.pair("T_SCN | 0.2");
    let (mut sender, mut receiver) = (aa.start(), bb.start());
    ["one", "two", "three"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_state("in_seq", 3);
    sender.terminate();
    receiver.terminate();
    bb.tool("-r AA 4").ok();
    ["by post", "five"].into_iter().for_each(|body| aa.send("BB", body));
    sender.restart();
    bb.configure("MSG_PROC | ./process");
    receiver.restart();
    bb.await_received(&["AA 1 one", "AA 2 two", "AA 3 three", "AA 5 five"]);

    bb.script("process", "exit 1");
    ["six", "seven"].into_iter().for_each(|body| aa.send("BB", body));
    bb.await_state("in_seq", 7);
    receiver.terminate();
    let database = rusqlite::Connection::open(bb.path("ecs.db")).unwrap();
    assert_eq!(database.execute("UPDATE message SET seq = 70 WHERE seq = 6", ()), Ok(1));
    drop(database);
    fs::remove_file(bb.path("received")).unwrap();
    bb.script("process", super::RECORD);
    receiver.restart();
    bb.await_received(&["AA 6 six", "AA 7 seven"]);
    bb.await_in("ecs.err", "message 6 from AA is damaged on this disk");
}
