//! A node in surroundings that it did not make: perlECS's settings, a full disk, a container.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::{Network, Site};
use crate::harness::{Process, run, until};

#[test]
fn a_file_from_perl_ecs_runs_its_adapter_and_is_told_of_clear_text() {
    let network = Network::new();
    let settings = "MSG_PROC | ecs_proc_msg\nADAPTER_CMD | __CONFIG_DIR__/process $1 $2 $3\nGPG_KEYID | 0x1234ABCD";
    let [aa, bb] = network.pair(settings);
    let with_spaces = network.cluster.path("a folder with spaces");
    fs::rename(&bb.0, &with_spaces).unwrap();
    let bb = Site(with_spaces);
    let _daemons = [aa.start(), bb.start()];
    fs::write(aa.path("letter"), "hello").unwrap();
    assert!(run(&mut aa.command("ecs_send_msg", "letter BB")).stderr.contains("BB gets clear text"));
    bb.await_received(&["AA 1 hello"]);
}

/// A file system of 16 MiB.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(folder: PathBuf) -> Self {
        fs::create_dir(&folder).unwrap();
        run(Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"]).arg(&folder)).ok();
        Self(folder)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_the_outbox_and_another_program_have_filled_can_be_freed() {
    let network = Network::new();
    let disk = SmallDisk::mount(network.cluster.path("disk"));
    let settings = format!("THIS_NODE | AA\nMUX_SOCKET | {}\nACK_THRES | 0\nT_SCN | 0.2", network.snc.address);
    let aa = Site::new(disk.0.join("AA"), &settings);
    let bb = network.site("BB", &network.vic, "MSG_PROC | true\nACK_WHEN | PROCESSED");
    aa.tool("-a BB vic/adm1").ok();
    bb.tool("-a AA snc/web1").ok();
    fs::write(aa.path("letter"), vec![0; 400_000]).unwrap();
    let sent = (0..50).take_while(|_| aa.tool("-s letter BB").status == Some(0)).count() as u64;
    aa.tool("-s letter BB").fails(1, "the disk is full");
    assert!(sent >= 30, "{sent}");
    fs::write(disk.0.join("filler"), vec![0; 16 << 20]).unwrap_err();
    // While a file is open, as it is while another command deletes it, deleting it frees nothing.
    let _still_open = fs::File::open(aa.path("ecs.reserve")).unwrap();

    let _daemons = [aa.start(), bb.start()];
    aa.await_state("ack_seq", sent);
    run(&mut aa.command("ecs_clean_outboxes", "")).ok();
    aa.tool("-s letter BB").ok();
    bb.await_state("processed", sent + 1);
}

#[test]
#[ignore = "needs root"]
fn as_pid_1_it_reaps_what_msg_proc_leaves_behind() {
    let network = Network::new();
    let [aa, bb] = network.pair("MSG_PROC | ./process");
    // A zombie can still be signalled, so the loop ends only once the orphan is reaped.
    bb.script("process", "(true & echo $! > orphan); while kill -0 $(cat orphan); do sleep 0.05; done");
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", "--kill-child", env!("CARGO_BIN_EXE_ecs"), "run", "--dat-dir"]).arg(&bb.0);
    let (_sender, mut container) = (aa.start(), Process::start(command, bb.path("log")));
    aa.send("BB", "one");
    until("it is processed", || bb.state("processed") == 1);
    bb.ecs("stop").ok();
    assert_eq!(container.wait(), Some(0));
}
