//! `imipctl demo` and `imipctl up`.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::{Cluster, run, until};

/// `imipctl` in a folder without the daemons, with `tmp` as its temporary folder and settings that it must ignore.
fn lone_imipctl(cluster: &Cluster, arguments: &str) -> Command {
    let (built, lone) = (env!("CARGO_BIN_EXE_imipctl"), cluster.path("imipctl"));
    // `cp`, because a file that this process has open for writing cannot be run while another test forks.
    if fs::hard_link(built, &lone).is_err() {
        run(Command::new("cp").arg(built).arg(&lone)).ok();
    }
    fs::create_dir(cluster.path("tmp")).unwrap();
    let mut command = Command::new(lone);
    command.args(arguments.split(' ')).env_clear().env("TMPDIR", cluster.path("tmp")).env("IMIP_CACHE_SIZE", "0");
    command
}

fn has_children(cluster: &Cluster) -> bool {
    let mark = cluster.path("tmp");
    let mark = mark.as_os_str().as_bytes();
    let mut lines =
        fs::read_dir("/proc").unwrap().filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
    lines.any(|line| line.windows(mark.len()).any(|part| part == mark))
}

#[track_caller]
fn assert_nothing_is_left(cluster: &Cluster) {
    assert_eq!(fs::read_dir(cluster.path("tmp")).unwrap().count(), 0);
    assert!(!has_children(cluster));
}

#[test]
fn the_demo_plays_to_its_end_and_leaves_nothing_behind() {
    let cluster = Cluster::new();
    let shown = run(&mut lone_imipctl(&cluster, "demo")).ok();
    let steps = ["miss", "hit", "edit", "clean", "fresh", "kill", "moved"];
    let seen: Vec<_> =
        shown.lines().filter_map(|line| line.split_whitespace().next()).filter(|word| steps.contains(word)).collect();
    assert_eq!(seen.join(" "), "miss hit edit clean fresh hit kill moved edit clean fresh hit", "{shown}");
    assert!(shown.contains("h1 is missing") && !shown.contains('\x1b'), "{shown}");
    assert_nothing_is_left(&cluster);
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let cluster = Cluster::new();
    let mut demo = cluster.spawn("demo", lone_imipctl(&cluster, "demo"));
    demo.await_log("ready");
    demo.signal(Signal::INT);
    assert_eq!(demo.wait(), Some(1));
    assert_nothing_is_left(&cluster);
}

#[test]
fn the_commands_that_up_prints_work_and_it_leaves_nothing_behind() {
    let cluster = Cluster::new();
    let mut up = cluster.spawn("up", lone_imipctl(&cluster, "up"));
    up.await_log(" topology\n");
    let printed = up.log();
    let shell = |words: &str| {
        let line = |words: &str| printed.lines().find(|line| line.contains(words)).unwrap().trim_end_matches('&');
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("{}; exec {}", line("export "), line(words)));
        command
    };
    let serve = cluster.spawn("serve", shell(" serve "));
    serve.await_log("serving");
    assert!(!run(&mut shell(" request object")).ok().is_empty());
    run(&mut shell(" flush Clock")).ok();
    assert!(run(&mut shell(" topology")).ok().contains("local/dev"));

    let bare = |arguments: &str| {
        let mut command = Command::new(cluster.path("imipctl"));
        command.args(arguments.split(' ')).env_clear().env("TMPDIR", cluster.path("tmp"));
        command
    };
    assert!(run(&mut bare("top --json --interval 0.1")).ok().contains("local/dev"));
    assert!(run(&mut bare("doctor --ignore udp-blocked")).ok().contains("1 hub and 1 server"));
    let mut trace = cluster.spawn("trace", bare("trace Clock --count 1"));
    trace.await_log("tracing");
    run(&mut shell(" request object")).ok();
    assert_eq!(trace.wait(), Some(0));
    run(&mut bare("flush")).fails(2, "neither a mux nor a hub");
    up.terminate();
    run(&mut bare("doctor")).fails(2, "neither a mux nor a hub");
    assert_nothing_is_left(&cluster);
}

#[test]
fn the_daemons_of_up_do_not_outlive_it_even_when_it_is_killed() {
    let cluster = Cluster::new();
    let mut up = cluster.spawn("up", lone_imipctl(&cluster, "up"));
    up.await_log("IMIP is up");
    assert!(has_children(&cluster));
    up.kill();
    until("the daemons have ended", || !has_children(&cluster));
}
