//! `imipctl serve`. `.ci/checks/http-origin` also tries `--http` against nginx.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::process::Command;

use imip_wire::{Kind, Message};
use rustix::process::Signal;

use crate::harness::{
    Cluster, FORUM, LONG_LEASE, Mid, Node, Process, code, eventually, own_address, request, text, until,
};

const FILE: &str = "site/moeps/MiniForum/1004";

/// A hub, a mux to serve from and a mid on another mux.
struct Sites {
    mid: Mid,
    vic: Node,
    _snc: Node,
    hub: Node,
    cluster: Cluster,
}

impl Sites {
    fn new() -> Self {
        Self::with_hub("")
    }

    fn with_hub(flags: &str) -> Self {
        let cluster = Cluster::new();
        let [hub] = cluster.hubs(flags);
        let (vic, snc) = (cluster.mux("vic/adm1", &hub, ""), cluster.mux("snc/web1", &hub, ""));
        Self { mid: Mid::new(&snc), vic, _snc: snc, hub, cluster }
    }

    fn serve(&self, flags: &[&str]) -> Process {
        let mut command = self.cluster.command("imipctl", &format!("--socket {} serve", self.vic.address));
        command.args(flags);
        let serve = self.cluster.spawn("serve", command);
        serve.await_log("serving");
        serve
    }

    fn write(&self, file: &str, contents: &str) {
        let file = self.cluster.path(file);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, contents).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.cluster.path(from), self.cluster.path(to)).unwrap();
    }

    /// Waits until the caches hold `contents`. Nothing expires in these tests, so only a clean can bring that about.
    #[track_caller]
    fn await_cached(&mut self, contents: &str) {
        until(&format!("{contents:?} is cached"), || self.mid.warm(FORUM) == contents);
    }
}

#[test]
fn every_kind_of_change_to_a_folder_is_cleaned() {
    let mut sites = Sites::new();
    sites.write(FILE, "first");
    let _serve = sites.serve(&["--dir", "site", "--cache-for", "1h"]);
    sites.await_cached("first");

    sites.write(FILE, "written in place");
    sites.await_cached("written in place");

    sites.write("draft", "renamed over it");
    sites.rename("draft", FILE);
    sites.await_cached("renamed over it");

    fs::remove_file(sites.cluster.path(FILE)).unwrap();
    until("the file is gone", || sites.mid.ask(FORUM).fields.get("code") == Some("404"));
    sites.write(FILE, "created");
    sites.await_cached("created");

    for (level, folder) in ["site/moeps/MiniForum", "site/moeps", "site"].into_iter().enumerate() {
        sites.write(&FILE.replace(folder, "next"), folder);
        sites.rename(folder, &format!("former-{level}"));
        sites.rename("next", folder);
        sites.await_cached(folder);
        sites.write(FILE, "written in the new folder");
        sites.await_cached("written in the new folder");
    }
}

#[test]
fn a_change_cleans_no_other_file() {
    let mut sites = Sites::with_hub(LONG_LEASE);
    sites.write(FILE, "old");
    sites.write("site/moeps/MiniForum/1005", "other");
    let _serve = sites.serve(&["--dir", "site"]);
    sites.await_cached("old");
    sites.mid.warm("vic moeps MiniForum 1005");
    sites.write(FILE, "new");
    sites.await_cached("new");
    assert!(sites.mid.ask("vic moeps MiniForum 1005").fields.get("cache_hit").is_some());
}

#[test]
fn a_release_switched_by_a_link_is_cleaned_and_a_linked_file_is_never_cached() {
    let mut sites = Sites::new();
    sites.write("one/moeps/MiniForum/1004", "one");
    sites.write("two/moeps/MiniForum/1004", "two");
    symlink("one", sites.cluster.path("site")).unwrap();
    symlink("1004", sites.cluster.path("site/moeps/MiniForum/latest")).unwrap();
    symlink(sites.cluster.path("admin/key.pem"), sites.cluster.path("site/moeps/MiniForum/key")).unwrap();
    let _serve = sites.serve(&["--dir", "site"]);
    sites.await_cached("one");
    let latest = sites.mid.ask("vic moeps MiniForum latest");
    assert_eq!((&*text(&latest), latest.fields.get("cache_until")), ("one", None));
    assert_eq!(code(&sites.mid.ask("vic moeps MiniForum key")), 404);
    assert_eq!(code(&sites.mid.ask("vic .. admin key.pem")), 6);

    symlink("two", sites.cluster.path("next")).unwrap();
    sites.rename("next", "site");
    sites.await_cached("two");
}

#[test]
fn a_change_made_while_serve_or_its_mux_was_down_is_cleaned() {
    let mut sites = Sites::new();
    sites.write(FILE, "first");
    let mut serve = sites.serve(&["--dir", "site", "--cache-for", "1h"]);
    sites.await_cached("first");

    serve.terminate();
    sites.write(FILE, "while serve was down");
    serve.restart();
    sites.await_cached("while serve was down");

    sites.vic.kill();
    sites.write(FILE, "while the mux was down");
    sites.vic.restart();
    sites.await_cached("while the mux was down");
}

#[test]
fn serve_waits_for_a_mux_that_starts_later() {
    let cluster = Cluster::new();
    let mut serve = cluster.spawn("serve", cluster.command("imipctl", "--socket vic-adm1.sock serve --exec pwd"));
    serve.await_log("waiting for a mux");
    let [hub] = cluster.hubs("");
    let mux = cluster.mux("vic/adm1", &hub, "");
    serve.await_log("serving");
    assert!(Mid::new(&mux).get(FORUM).starts_with('/'));
    serve.terminate();
}

#[test]
fn a_command_gets_the_request_as_data_and_never_as_code() {
    let mut sites = Sites::new();
    let script =
        r#"printf '%s|' "$IMIP_TYPE" "$2" "$IMIP_REQUESTER" "$IMIP_FROM" "$IMIP_FIELD_SOCKET" "$IMIP_SOCKET"; cat"#;
    let _serve = sites.serve(&["--type", "order", "--exec", script]);
    let order = request("order", "vic $(id);x").with("requester", "snc `id` '").with("socket", "mine");
    let body = "x".repeat(1 << 20);
    let answer = text(&sites.mid.call(order.with_body(body.clone())));
    assert_eq!(answer.strip_suffix(&body), Some("order|$(id);x|snc `id` '|snc/web1|mine||"));
}

#[test]
fn a_command_that_fails_floods_or_hangs_is_an_error_and_leaves_no_process() {
    let mut sites = Sites::new();
    let script = "case $2 in
        fails) echo partial; echo 'no such order' >&2; exit 3;;
        floods) yes;;
        hangs) sleep 600 & echo $! > pid.new; mv pid.new pid; wait;;
        *) head -c 4096 /dev/zero;;
    esac";
    let _serve = sites.serve(&["--exec", script, "--max-body", "4KiB", "--cache-for", "600"]);
    let failed = sites.mid.ask("vic fails");
    assert_eq!(
        (code(&failed), failed.fields.get("message")),
        (500, Some("the command failed (exit status: 3): no such order"))
    );
    assert_eq!(code(&sites.mid.ask("vic floods")), 3);
    assert_eq!(sites.mid.warm("vic fits").len(), 4096);

    let pid = eventually("the command has started before its time is up", || {
        assert_eq!(code(&sites.mid.call(request("object", "vic hangs").with("timeout", 0.5))), 5);
        fs::read_to_string(sites.cluster.path("pid")).ok()
    });
    let is_asleep = || fs::read(format!("/proc/{}/cmdline", pid.trim())).is_ok_and(|line| line.starts_with(b"sleep"));
    until("the command's child is killed", || !is_asleep());
}

#[test]
fn no_more_commands_run_than_the_capacity() {
    let mut sites = Sites::new();
    let _serve = sites.serve(&["--capacity", "1", "--exec", "mkdir alone && sleep 0.02 && rmdir alone"]);
    (0..10).for_each(|number| _ = sites.mid.begin(request("object", &format!("vic {number}"))));
    (0..10).for_each(|_| assert_eq!(text(&sites.mid.receive()), ""));
}

#[test]
fn a_low_limit_on_open_files_holds_back_neither_a_mux_nor_the_capacity() {
    let cluster = Cluster::new();
    let start_cramped = |name, program: Command| {
        let mut shell = Command::new("sh");
        shell.args(["-c", "ulimit -Sn 32; exec \"$@\"", "sh"]).arg(program.get_program()).args(program.get_args());
        shell.current_dir(cluster.path(""));
        cluster.spawn(name, shell)
    };
    let [hub] = cluster.hubs("");
    let _mux = start_cramped("mux", cluster.node_command("vic/adm1", &format!("--socket s --hub {}", hub.address)));
    let mut serve = cluster.command("imipctl", "--socket s serve --exec");
    serve.arg("touch begun-$2; while [ -e begun-$2 ]; do sleep 0.1; done; echo done");
    let serve = start_cramped("serve", serve);
    serve.await_log("serving");

    let socket = cluster.path("s").display().to_string();
    let mut mids: Vec<_> = (0..30).map(|_| Mid::connect(&socket)).collect();
    for (number, mid) in mids.iter_mut().enumerate() {
        assert_eq!(mid.call(Message::new(Kind::HelloMid).with("capacity", 0)).kind, Kind::Welcome);
        mid.begin(request("object", &format!("vic {number}")));
        until("its command runs beside the others", || cluster.path(format!("begun-{number}")).exists());
    }
    (0..mids.len()).for_each(|number| fs::remove_file(cluster.path(format!("begun-{number}"))).unwrap());
    mids.iter_mut().for_each(|mid| assert_eq!(text(&mid.receive()), "done\n"));
}

#[test]
fn a_command_under_way_is_finished_before_serve_stops() {
    let mut sites = Sites::new();
    let mut serve =
        sites.serve(&["--type", "order", "--exec", "touch begun; until [ -e go ]; do sleep 0.01; done; echo done"]);
    sites.mid.begin(request("order", "vic"));
    until("the command has begun", || sites.cluster.path("begun").exists());
    serve.signal(Signal::TERM);
    until("the offer is withdrawn", || sites.cluster.server(&sites.hub, "vic/adm1").unwrap().serves.is_empty());
    sites.write("go", "");
    assert_eq!(text(&sites.mid.receive()), "done\n");
    assert_eq!(serve.wait(), Some(0));
}

#[test]
fn a_web_server_that_is_down_or_breaks_off_is_an_error_and_a_whole_answer_is_cached() {
    let mut sites = Sites::new();
    let address = own_address();
    let _serve = sites.serve(&["--http", &format!("http://{address}/base")]);
    assert_eq!(code(&sites.mid.ask(FORUM)), 502);

    let listener = TcpListener::bind(address).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let head: Vec<_> =
                BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head[0].len() + usize::from(head[0].contains("cut"));
            let headers = format!("Connection: close\r\nCache-Control: max-age=600\r\nContent-Length: {length}");
            let headers = format!("{headers}\r\nCache-Groups: \"item 7\"");
            write!(stream, "HTTP/1.1 200 OK\r\n{headers}\r\n\r\n{}", head[0]).unwrap();
        }
    });
    assert_eq!(code(&sites.mid.ask("vic cut")), 502);
    assert_eq!(sites.mid.warm("vic a?b"), "GET /base/vic/a%3Fb HTTP/1.1");
    assert_eq!(sites.mid.ask("vic a?b").fields.get("tags"), Some("item%207"));
}

#[test]
fn a_web_server_gets_a_read_again_when_it_hangs_up_but_never_an_order() {
    let mut sites = Sites::new();
    let listener = TcpListener::bind(own_address()).unwrap();
    let _serve =
        sites.serve(&["--type", "object,order", "--http", &format!("http://{}", listener.local_addr().unwrap())]);
    let (report, asked) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for stream in listener.incoming().map(Result::unwrap) {
            report.send(BufReader::new(&stream).lines().next().unwrap().unwrap()).unwrap();
        }
    });
    for (kind, times) in [("order", 1), ("object", 2)] {
        assert_eq!(code(&sites.mid.call(request(kind, "vic a"))), 502);
        assert_eq!(asked.try_iter().count(), times, "{kind}");
    }
}

#[test]
fn an_answer_whose_tags_cannot_be_read_or_sent_is_given_uncached() {
    let mut sites = Sites::new();
    let _serve = sites.serve(&["--cache-for", "1h", "--exec", r#"cat "$2" >>"$IMIP_TAG_FILE"; echo page"#]);
    // Each of these tags takes three times its size once it is percent-encoded.
    sites.write("many", &(0..450).map(|number| format!("{number}{}\n", "å".repeat(30))).collect::<String>());
    fs::write(sites.cluster.path("latin1"), b"bl\xe5\n").unwrap();
    for identifier in ["vic many", "vic latin1"] {
        let answer = sites.mid.ask(identifier);
        assert_eq!((&*text(&answer), answer.fields.get("cache_until")), ("page\n", None));
    }
}

#[test]
fn a_write_through_a_hard_link_that_was_made_later_is_cleaned() {
    let mut sites = Sites::new();
    sites.write(FILE, "old");
    let _serve = sites.serve(&["--dir", "site", "--cache-for", "1h"]);
    sites.await_cached("old");
    fs::hard_link(sites.cluster.path(FILE), sites.cluster.path("twin")).unwrap();
    sites.write("twin", "new");
    until("the change is served", || sites.mid.get(FORUM) == "new");
}

#[test]
fn a_helper_that_keeps_standard_error_delays_no_answer_and_may_go_on_writing() {
    let mut sites = Sites::new();
    let helper = "until [ -e go ] || [ ! -e ca ]; do sleep 0.05; done; echo late >&2; touch survived";
    let _serve = sites.serve(&["--exec", &format!("({helper}) >/dev/null & echo page")]);
    assert_eq!(sites.mid.get(FORUM), "page\n");
    sites.write("go", "");
    until("the helper has written", || sites.cluster.path("survived").exists());
}

#[test]
fn a_folder_and_a_command_give_tags_by_which_they_are_cleaned() {
    let mut sites = Sites::new();
    sites.write(FILE, "file");
    let _dir = sites.serve(&["--dir", "site", "--tag", "customer:{2}"]);
    assert_eq!(sites.mid.ask(FORUM).fields.get("tags"), Some("customer:moeps"));

    let script = r#"printf 'item %s\r\n\n' "$2" >>"$IMIP_TAG_FILE"; echo lists >>"$IMIP_TAG_FILE"; cat price"#;
    let mut command =
        sites.cluster.command("imipctl", &format!("--socket {} serve --type item,other", sites.vic.address));
    command.args(["--cache-for", "1h", "--tag", "all", "--exec", script]);
    let exec = sites.cluster.spawn("exec", command);
    exec.await_log("serving");
    sites.write("price", "10");
    let answer = eventually("it is cached", || {
        Some(sites.mid.call(request("item", "vic 7"))).filter(|answer| answer.fields.get("cache_hit").is_some())
    });
    let mut tags: Vec<_> = answer.fields.get("tags").unwrap().split(' ').collect();
    tags.sort();
    assert_eq!(tags, ["all", "item%207", "lists"]);
    sites.write("price", "12");
    sites.cluster.control(&sites.hub, "flush --tag lists").ok();
    assert_eq!(text(&sites.mid.call(request("item", "vic 7"))), "12");
}
