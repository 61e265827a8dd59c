//! The commands, without a network.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::UNIX_EPOCH;

use tempfile::TempDir;

use super::Site;
use crate::harness::{PATIENCE, Process, run, until};

fn lone_site() -> (TempDir, Site) {
    let folder = tempfile::tempdir().unwrap();
    let site = Site::new(folder.path().join("aa"), "THIS_NODE | AA\nMUX_SOCKET | no.sock\n");
    site.tool("-a BB vic/adm1").ok();
    (folder, site)
}

/// Stops a daemon that is no child of the test.
struct Started<'a>(&'a Site);

impl Drop for Started<'_> {
    fn drop(&mut self) {
        self.0.ecs("stop");
    }
}

#[test]
fn start_state_and_stop_work_without_a_mux_and_obey_the_off_lock() {
    let (_folder, site) = lone_site();
    let _started = Started(&site);
    let state = || site.ecs("-s s");
    assert_eq!((state().status, state().stdout + &state().stderr), (Some(1), String::new()));
    assert!(site.ecs("b").ok().starts_with("ECS is running"));
    assert!(site.ecs("start").ok().contains("already running") && state().status == Some(0));
    site.ecs("run").fails(1, "another ecs is running");
    assert_eq!((site.ecs("-s e").ok().as_str(), state().status), ("", Some(1)));

    site.ecs("start").ok();
    fs::write(site.path("ecs_off.lck"), "").unwrap();
    until("it stops by itself", || state().status == Some(1));
    site.ecs("start").fails(1, "switched off");
    fs::remove_file(site.path("ecs_off.lck")).unwrap();
    fs::write(site.path("ecs.db"), "rubbish").unwrap();
    site.ecs("start").fails(1, "ecs.db is damaged");
}

#[test]
fn run_tells_systemd_that_it_is_ready_and_feeds_the_watchdog() {
    let (folder, site) = lone_site();
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = site.command("ecs", "run");
    command.env("NOTIFY_SOCKET", folder.path().join("notify")).env("WATCHDOG_USEC", "300000");
    let mut daemon = Process::start(command, folder.path().join("log"));
    for expected in ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"] {
        let mut buffer = [0; 256];
        let length = systemd.recv(&mut buffer).unwrap();
        assert!(buffer[..length].starts_with(expected.as_bytes()));
    }
    drop(systemd);
    daemon.terminate();
}

#[test]
fn init_writes_a_file_that_works_and_never_overwrites_one() {
    let (_folder, site) = lone_site();
    site.ecs("init CC").fails(1, "already exists");
    site.ecs("--dat-dir new init CC --socket a|b#c --mark TEST --msg-proc NONE").ok();
    assert!(site.read("new/ecs.cfg").contains("a\\|b\\#c"));
    let state = site.ecs("--dat-dir new state");
    assert!(state.stdout.starts_with("ECS node CC in the network TEST is not running") && state.stderr.is_empty());
    site.configure("SMTP_HOST | mail");
    assert!(site.tool("-v").stderr.contains("warning: ecs.cfg: line 3: SMTP_HOST is ignored"));
}

#[test]
fn a_mistake_is_one_line_and_changes_nothing() {
    let (_folder, site) = lone_site();
    site.send("BB", "waiting");
    site.tool("-E").ok();
    let table = site.read("ecs_node_tbl.asc");
    for (arguments, status, words) in [
        ("-s ecs.cfg CC", 1, "there is no node CC; add it with"),
        ("-s ecs.cfg bb", 1, "there is a node BB"),
        ("-s nothing BB", 1, "cannot read nothing"),
        ("-s . BB", 1, "cannot read ."),
        ("-s ecs.cfg", 2, "--send"),
        ("-a BB vic/adm2", 1, "there already is a node BB"),
        ("-a CC ecs@example.org", 2, "write DEPLOYMENT/SERVER"),
        ("-a NINELETTE vic/adm1", 2, "1 to 8 characters"),
        ("-a CC vic/adm1 --key ecs.cfg", 1, "this node has no key of its own"),
        ("-d BB", 1, "BB has 1 message undelivered"),
        ("-v -c", 2, "cannot be used with"),
        ("--dat-dir elsewhere", 1, "ecs init"),
    ] {
        site.tool(arguments).fails(status, words);
    }
    assert!(site.read("ecs.err").contains("| ecstool | FAILED | there is no node CC"));
    for (rows, words) in [
        ("CC|a/b|a/b|0|0|0|0|0\nBB|a/b|a/b|x|0|1|0|0", "line 2: in_seq cannot be \"x\""),
        ("BB|a/b|a/b|0|0|0|0|0", "message 1 for BB is not delivered yet"),
    ] {
        fs::write(site.path("ecs_node_tbl.asc"), rows).unwrap();
        site.tool("-I").fails(1, words);
    }
    site.tool("-E").ok();
    assert_eq!((site.read("ecs_node_tbl.asc"), site.ecs("mbox out_BB 1").ok()), (table, "waiting".to_owned()));
}

#[test]
fn exported_tables_import_whatever_the_nodes_are_called() {
    let (_folder, site) = lone_site();
    ["-a C\\ a/b", "-a D\\#E a/b", "-E"].into_iter().for_each(|arguments| _ = site.tool(arguments).ok());
    assert_eq!(site.tool("-I").ok(), "imported the tables\n");
}

#[test]
fn a_reader_that_has_gone_is_no_failure_and_hides_none() {
    let (_folder, site) = lone_site();
    let status_unread = |arguments| {
        let (_, output) = std::io::pipe().unwrap();
        site.command("ecs", arguments).stdout(output).output().unwrap().status.code()
    };
    assert_eq!(["mbox out_BB", "archive", "archive -X no/such.tar"].map(status_unread), [Some(0), Some(0), Some(1)]);
}

#[test]
fn commands_that_send_at_the_same_time_each_get_a_number() {
    let (_folder, site) = lone_site();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| site.send("BB", "x")));
        }
    });
    assert_eq!((site.state("out_seq"), site.ecs("mbox out_BB").ok().lines().count()), (20.into(), 21));
}

#[test]
fn a_daemon_that_hangs_fails_state_and_is_ended_by_stop() {
    let (_folder, site) = lone_site();
    let mut daemon = site.start();
    daemon.pause();
    let mut files = fs::read_dir(&site.0).unwrap().map(|entry| entry.unwrap().path());
    let semaphore = fs::File::open(files.find(|file| file.extension() == Some("lck".as_ref())).unwrap()).unwrap();
    until("state fails", || {
        // This spares the test the ten seconds after which the last heartbeat is too old.
        semaphore.set_modified(UNIX_EPOCH).unwrap();
        let state = site.ecs("state");
        state.status == Some(1) && state.stdout.contains("hangs")
    });
    assert!(site.ecs("stop").stderr.contains("was killed"));
    assert_eq!(daemon.wait(), None);
}

#[test]
fn a_daemon_stops_when_its_database_is_removed() {
    let (_folder, site) = lone_site();
    let mut daemon = site.start();
    fs::remove_file(site.path("ecs.db")).unwrap();
    assert_eq!(daemon.wait(), Some(1));
    assert!(site.read("ecs.err").contains("removed or replaced while in use"));
}

#[test]
fn an_archive_goes_only_where_it_is_kept() {
    let (_folder, site) = lone_site();
    for (target, words) in [("/dev/stdout", "add -s"), (".", "is a folder"), ("ecs.db", "the node's own files")] {
        run(&mut site.command("ecs_archive", &format!("-X {target}"))).fails(1, words);
    }
    assert!(site.ecs("-s archive -X /dev/stdout").ok().starts_with("archive/"));
    assert!(site.ecs("archive -X all.tar").stderr.contains("on the node's own disk"));
}
