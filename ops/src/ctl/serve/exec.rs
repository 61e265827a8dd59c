//! `serve --exec`: answers with the output of a shell command.
//!
//! The request reaches the command as arguments, variables and input, and never as part of its text.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use imip_client::{Request, Response};
use imip_wire::Failure;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

use super::{FAILED, too_large};

/// The fields that become `IMIP_NAME`. Any other becomes `IMIP_FIELD_NAME`, so that an asker cannot set `IMIP_SOCKET`.
const WELL_KNOWN_FIELDS: [&str; 5] = ["type", "identifier", "requester", "from", "traceparent"];
/// How much of the end of standard error is kept.
const COMPLAINT_BYTES: usize = 1024;

pub(super) struct Exec {
    pub(super) command: String,
    pub(super) cache_for: Duration,
    pub(super) max_body: usize,
}

/// A command in a process group of its own. The whole group is killed if it is given up before it has ended.
struct Job(Child);

impl Exec {
    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Failure> {
        let broken = |error: io::Error| FAILED.because(format!("cannot run the command: {error}"));
        let mut job = Job(self.command_for(request).spawn().map_err(broken)?);
        let (Some(mut input), Some(output), Some(errors)) =
            (job.0.stdin.take(), job.0.stdout.take(), job.0.stderr.take())
        else {
            return Err(broken(io::ErrorKind::BrokenPipe.into()));
        };
        let feed = async move {
            // A command need not read its input.
            let _ = input.write_all(request.body()).await;
            Ok(())
        };
        let collect = async {
            let mut body = Vec::new();
            output.take(self.max_body as u64 + 1).read_to_end(&mut body).await.map_err(broken)?;
            if body.len() > self.max_body { Err(too_large("the command's output", self.max_body)) } else { Ok(body) }
        };
        let ((), body, complaint) = tokio::try_join!(feed, collect, async { tail(errors).await.map_err(broken) })?;
        let status = job.0.wait().await.map_err(broken)?;
        if status.success() {
            if !complaint.is_empty() {
                tracing::info!(
                    identifier = request.identifier(),
                    stderr = complaint,
                    "the command wrote to standard error"
                );
            }
            return Ok(super::response(body, self.cache_for));
        }
        let last_line = complaint.lines().next_back().map(|line| format!(": {line}")).unwrap_or_default();
        Err(FAILED.because(format!("the command failed ({status}){last_line}")))
    }

    fn command_for(&self, request: &Request) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", "--", &self.command, "imipctl"]).args(request.identifier().split(' '));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        command.env_remove("NOTIFY_SOCKET");
        for key in WELL_KNOWN_FIELDS {
            command.env(format!("IMIP_{}", key.to_ascii_uppercase()), request.field(key).unwrap_or_default());
        }
        let fits_a_shell = |key: &str| key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        for (key, value) in request.fields().filter(|(key, _)| !WELL_KNOWN_FIELDS.contains(key) && fits_a_shell(key)) {
            command.env(format!("IMIP_FIELD_{}", key.to_ascii_uppercase()), value);
        }
        command
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // It has an id only until it is reaped, and until then no other process can have the same.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

/// Reads `stream` to its end, and keeps the last of it.
async fn tail(mut stream: impl AsyncRead + Unpin) -> io::Result<String> {
    let mut kept = Vec::with_capacity(8 * COMPLAINT_BYTES);
    while stream.read_buf(&mut kept).await? > 0 {
        kept.drain(..kept.len().saturating_sub(COMPLAINT_BYTES));
    }
    Ok(String::from_utf8_lossy(&kept).trim().to_owned())
}
