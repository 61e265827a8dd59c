//! Finding hosts under their several names.

use std::sync::mpsc;

use imip_wire::commd::UNKNOWN_RECEIVER;
use imip_wire::{Code, Kind, Message};

use super::world::{ADM, SECOND, WEB, World, code, with_address};
use crate::commd::{Aliases, AliasesTicket, Config};

fn aliases(text: &str) -> Aliases {
    Aliases::parse(text.as_bytes(), &"snc".parse().unwrap()).unwrap()
}

fn with_aliases(text: &str) -> World {
    World::new(Config { aliases: aliases(text), ..Config::default() }, 1)
}

fn ask(address: &str) -> Message {
    with_address(Message::new(Kind::AskCommproc), ["host", "name", "id"], address)
}

fn main_name(host: &str) -> Message {
    Message::new(Kind::GetUniqueHostname).with("host", host)
}

fn watch_reads(world: &mut World) -> mpsc::Receiver<AliasesTicket> {
    let (wanted, reads) = mpsc::channel();
    world.with(WEB, |commd, _| commd.on_aliases_wanted(Box::new(move |ticket| wanted.send(ticket).unwrap())));
    reads
}

#[test]
fn ask_commproc_tells_an_unknown_receiver_from_an_unknown_host() {
    let mut world = World::calm();
    let (_, caller) = (world.enroll(ADM, "qmaster", 3), world.connect(WEB, "", 0));
    for (address, expected) in [
        ("VIC/adm1:qmaster:3", None),
        ("vic/ADM1::", None),
        ("vic/adm1:qmaster:4", Some(UNKNOWN_RECEIVER)),
        ("web1::", Some(UNKNOWN_RECEIVER)),
        ("adm1:qmaster:3", Some(Code::NO_DESTINATION)),
        ("a/b/c::", Some(Code::NO_DESTINATION)),
    ] {
        assert_eq!(code(&world.call(caller, ask(address))), expected, "{address}");
    }
}

#[test]
fn every_name_of_a_host_gives_its_main_name() {
    let mut world = with_aliases("vic/adm1 master\nWWW web1");
    let caller = world.connect(WEB, "", 0);
    for (name, main) in
        [("MASTER", "vic/adm1"), ("Vic/Adm1", "vic/adm1"), ("web1", "snc/www"), ("localhost", "snc/www")]
    {
        assert_eq!(world.call(caller, main_name(name)).fields.get("host"), Some(main), "{name}");
    }
    assert_eq!(code(&world.call(caller, main_name("nowhere"))), Some(Code::NO_DESTINATION));
}

#[test]
fn a_host_is_reached_whichever_of_its_names_its_mux_has() {
    for line in ["vic/adm1 master", "master old-master vic/adm1"] {
        let mut world = with_aliases(&format!("{line}\nwww web1"));
        let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
        (1..).zip(["master", "vic/adm1"]).for_each(|(mid, host)| _ = world.begin(qstat, qstat.posts(host, mid)));
        world.run_for(SECOND);
        let taken = [world.take(qmaster, "snc/web1"), world.take(qmaster, "")].map(Option::unwrap);
        assert_eq!(taken, ["snc/www:qstat:7 1", "snc/www:qstat:7 2"], "{line}");
    }
}

#[test]
fn a_failed_look_up_has_the_file_read_and_goes_on_with_what_it_now_says() {
    let mut world = World::calm();
    let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    let reads = watch_reads(&mut world);
    assert_eq!(world.call(qstat, ask("vic/adm1::")).kind, Kind::Done);
    assert!(reads.try_recv().is_err());

    let calls = [qstat.posts("master", 1), ask("master::")].map(|call| world.begin(qstat, call));
    world.run_for(SECOND);
    world.with(WEB, |commd, now| {
        commd.set_aliases(now, aliases("vic/adm1 master"));
        commd.aliases_read(now, reads.try_recv().unwrap());
    });
    assert_eq!(calls.map(|call| world.finish(call).kind), [Kind::Done, Kind::Done]);
    assert_eq!(world.take(qmaster, "").unwrap(), "snc/web1:qstat:7 1");
}

#[test]
fn a_refresh_waits_for_a_read_that_began_after_it() {
    let mut world = with_aliases("old master");
    let (caller, reads) = (world.connect(WEB, "", 0), watch_reads(&mut world));
    let [first, second] = [(); 2].map(|()| world.begin(caller, main_name("master").with("refresh", "yes")));
    world.with(WEB, |commd, now| commd.aliases_read(now, reads.try_recv().unwrap()));
    world.with(WEB, |commd, now| {
        commd.set_aliases(now, aliases("new master"));
        commd.aliases_read(now, reads.try_recv().unwrap());
    });
    assert_eq!(
        [first, second].map(|it| world.finish(it).fields.as_str().to_owned()),
        ["host: snc/old\n", "host: snc/new\n"]
    );
}

#[test]
fn a_file_that_is_never_read_holds_up_no_look_up_for_good() {
    let mut world = World::calm();
    let (caller, _reads) = (world.connect(WEB, "", 0), watch_reads(&mut world));
    assert_eq!(code(&world.call(caller, ask("nowhere::"))), Some(Code::NO_DESTINATION));
}

#[test]
fn the_machines_name_is_this_host_with_or_without_a_hub() {
    for has_hub in [true, false] {
        let mut world = World::new(Config { machine_names: vec!["Box".into()], ..Config::default() }, 1);
        let (sender, receiver) = (world.enroll(WEB, "qsub", 1), world.enroll(WEB, "worker", 1));
        if !has_hub {
            world.cut(WEB);
        }
        let receive = world.begin(receiver, receiver.receives("box::").with("timeout", 60));
        let posts = [1, 2].map(|mid| world.begin(sender, sender.posts("BOX:worker:", mid)));
        assert_eq!(posts.map(|post| code(&world.finish(post))), [None, None]);
        assert_eq!(world.finish(receive).body, "1");
        assert_eq!(
            [(); 2].map(|()| world.take(receiver, "box::").unwrap()),
            ["snc/web1:qsub:1 1", "snc/web1:qsub:1 2"]
        );
        for name in ["box", "127.0.0.1", "::1"] {
            assert_eq!(world.call(sender, main_name(name)).fields.get("host"), Some("snc/web1"));
        }
    }
}

#[test]
fn a_mux_that_is_named_like_the_machine_keeps_its_name() {
    let mut world = World::new(Config { machine_names: vec!["vic/adm1".into()], ..Config::default() }, 1);
    let (sender, receiver) = (world.enroll(WEB, "qsub", 1), world.enroll(ADM, "worker", 1));
    let bystander = world.enroll(WEB, "worker", 1);
    assert_eq!(code(&world.call(sender, sender.posts("vic/adm1:worker:", 1))), None);
    world.cut(WEB);
    assert_eq!(code(&world.call(sender, sender.posts("vic/adm1:worker:", 2))), None);
    assert_eq!((world.take(receiver, "::"), world.take(bystander, "::")), (Some("snc/web1:qsub:1 1".into()), None));
}

#[test]
fn an_alias_may_be_as_long_as_a_dns_name_wherever_it_stands() {
    let (first, second) = (["a".repeat(63).as_str(); 3].join("."), "b".repeat(60) + ".example.org");
    let mut world = with_aliases(&format!("{first} vic/adm1\n{first} master {second}"));
    let (caller, _) = (world.connect(WEB, "", 0), world.enroll(ADM, "qmaster", 3));
    for name in [first.to_uppercase(), format!("{second}."), "master".to_owned()] {
        assert_eq!(world.call(caller, main_name(&name)).fields.get("host"), Some("vic/adm1"));
        assert_eq!(code(&world.call(caller, ask(&format!("{name}:qmaster:3")))), None);
    }
    assert_eq!(code(&world.call(caller, main_name(&format!("c{second}")))), Some(Code::NO_DESTINATION));
    for (text, cause) in [(format!("a {first}\nb {first}"), "already stands for snc/a"), (first, "over 64 characters")]
    {
        assert!(Aliases::parse(text.as_bytes(), &"snc".parse().unwrap()).unwrap_err().to_string().contains(cause));
    }
}
