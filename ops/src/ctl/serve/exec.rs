//! `serve --exec`: answers with the output of a shell command.
//!
//! The request reaches the command as arguments, variables and input, and never as part of its text.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use imip_client::{Request, Response};
use imip_wire::Failure;
use imip_wire::text::{self, NotText};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStderr, Command};
use tokio::sync::Semaphore;

use super::{FAILED, MAX_TAG_BYTES, too_large};

/// The fields that become `IMIP_NAME`. Any other becomes `IMIP_FIELD_NAME`, so that an asker cannot set `IMIP_SOCKET`.
const WELL_KNOWN_FIELDS: [&str; 5] = ["type", "identifier", "requester", "from", "traceparent"];
/// How much of the end of standard error is kept.
const STDERR_TAIL_BYTES: usize = 1024;
/// How much of standard error can still be in its pipe when the command has ended.
const PIPE_BYTES: usize = 64 << 10;
/// As many tags as fit in a response's header, in UTF-16.
const MAX_TAG_FILE_BYTES: usize = 2 * MAX_TAG_BYTES;
/// For how many ended commands standard error is kept open, because a process that they started still has it.
pub(super) const MAX_HELPERS: usize = 128;

pub(super) struct Exec {
    command: String,
    cache_for: Duration,
    max_body: usize,
    helpers: Arc<Semaphore>,
}

/// A command in a process group of its own. The whole group is killed if it is given up before it has ended.
struct Job(Child);

/// A command's standard error, and the last of what has come through it.
struct Stderr {
    pipe: ChildStderr,
    tail: Vec<u8>,
}

impl Exec {
    pub(super) fn new(command: String, cache_for: Duration, max_body: usize) -> Self {
        Self { command, cache_for, max_body, helpers: Arc::new(Semaphore::new(MAX_HELPERS)) }
    }

    /// Answers once the command has ended and its output is closed, as a shell's `$(...)` does.
    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Failure> {
        let broken = |error: io::Error| FAILED.because(format!("cannot run the command: {error}"));
        let (mut job, tag_file) = self.start(request).map_err(broken)?;
        let (Some(mut input), Some(output), Some(pipe)) =
            (job.0.stdin.take(), job.0.stdout.take(), job.0.stderr.take())
        else {
            return Err(broken(io::ErrorKind::BrokenPipe.into()));
        };
        let mut stderr = Stderr { pipe, tail: Vec::new() };
        let feed = async move {
            // A command need not read its input.
            let _ = input.write_all(request.body()).await;
        };
        let mut finish = pin!(async {
            let mut body = Vec::new();
            output.take(self.max_body as u64 + 1).read_to_end(&mut body).await.map_err(broken)?;
            if body.len() > self.max_body {
                return Err(too_large("the command's output", self.max_body));
            }
            Ok((body, job.0.wait().await.map_err(broken)?))
        });
        let (body, status) = tokio::select! {
            finished = &mut finish => finished,
            _ = async { tokio::join!(feed, stderr.follow()) } => finish.await,
        }?;
        let stderr_tail = stderr.finish(&self.helpers);
        if status.success() {
            if !stderr_tail.is_empty() {
                tracing::info!(
                    identifier = request.identifier(),
                    stderr = stderr_tail,
                    "the command wrote to standard error"
                );
            }
            return self.response(body, tag_file).map_err(broken);
        }
        let last_line = stderr_tail.lines().next_back().map(|line| format!(": {line}")).unwrap_or_default();
        Err(FAILED.because(format!("the command failed ({status}){last_line}")))
    }

    /// Starts the command. The file for its tags lies in memory, so that no folder need be writable.
    fn start(&self, request: &Request) -> io::Result<(Job, File)> {
        // Commands are started on one thread, so only this one inherits the descriptor.
        let tag_file = memfd_create("tags", MemfdFlags::empty())?;
        let path = format!("/dev/fd/{}", tag_file.as_raw_fd());
        let job = Job(self.command_for(request).env("IMIP_TAG_FILE", path).spawn()?);
        fcntl_setfd(&tag_file, FdFlags::CLOEXEC)?;
        Ok((job, tag_file.into()))
    }

    fn response(&self, body: Vec<u8>, tag_file: File) -> io::Result<Response> {
        let mut bytes = Vec::new();
        tag_file.take(MAX_TAG_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(match read_tags(&bytes) {
            Ok(tags) => super::response(body, self.cache_for, &tags),
            // With a tag that is lost or misread, the answer would outlive its clean.
            Err(problem) => {
                tracing::warn!("an answer is not cached, because of its $IMIP_TAG_FILE: {problem}");
                Response::new(body)
            }
        })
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

/// The tags in the file of tags, one on each line, or what is wrong with the file.
fn read_tags(bytes: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    if bytes.len() > MAX_TAG_FILE_BYTES {
        return Err(format!("it has over {MAX_TAG_FILE_BYTES} bytes; write fewer tags"));
    }
    let text = text::decode(bytes).map_err(|error| error.to_string())?;
    // `decode` lets anything pass after a `#`, but this file has no comments.
    if let Some(index) = text.lines().position(|line| line.contains([char::REPLACEMENT_CHARACTER, '\0'])) {
        return Err(NotText { line: index + 1 }.to_string());
    }
    if bytes.ends_with(b"\n") && !text.ends_with('\n') {
        return Err("it begins in UTF-16 and ends in another encoding; write all of it in UTF-8".to_owned());
    }
    Ok(text.lines().map(str::trim_ascii).filter(|tag| !tag.is_empty()).map(Vec::from).collect())
}

impl Drop for Job {
    fn drop(&mut self) {
        // It has an id only until it is reaped, and until then no other process can have the same.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

impl Stderr {
    /// Reads until the pipe is closed. It is safe to cancel.
    async fn follow(&mut self) {
        self.tail.reserve(8 * STDERR_TAIL_BYTES);
        while self.pipe.read_buf(&mut self.tail).await.is_ok_and(|length| length > 0) {
            self.trim();
        }
    }

    /// Gives the last of what the command wrote, without waiting for a helper that it has left running.
    fn finish(mut self, helpers: &Arc<Semaphore>) -> String {
        let mut rest = vec![0; PIPE_BYTES];
        let length = rustix::io::read(&self.pipe, &mut rest[..]);
        self.tail.extend_from_slice(&rest[..length.unwrap_or(0)]);
        self.trim();
        let stderr_tail = String::from_utf8_lossy(&self.tail).trim().to_owned();
        // A helper that writes to a closed pipe is killed by SIGPIPE.
        if length != Ok(0)
            && let Ok(permit) = helpers.clone().try_acquire_owned()
        {
            tokio::spawn(async move {
                self.follow().await;
                drop(permit);
            });
        }
        stderr_tail
    }

    fn trim(&mut self) {
        self.tail.drain(..self.tail.len().saturating_sub(STDERR_TAIL_BYTES));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str) -> Vec<u8> {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    #[test]
    fn tags_are_read_in_utf8_and_utf16_and_a_file_that_could_be_misread_is_refused() {
        let appended = [utf16("blå #7\r\n"), utf16("lists\r\n")].concat();
        for file in ["blå #7\nlists".into(), "\u{feff}blå #7\r\r lists\r".into(), appended] {
            assert_eq!(read_tags(&file).unwrap(), ["blå #7".as_bytes(), b"lists"]);
        }
        let mixed = [[utf16("a\n"), "lists\n".into()].concat(), ["lists\n".into(), utf16("a\n")].concat()];
        for file in mixed.into_iter().chain([b"bl\xe5\n".into(), b"#bl\xe5\n".into(), vec![b'a'; 1 << 20]]) {
            assert!(read_tags(&file).is_err(), "{:.20}", file.escape_ascii().to_string());
        }
    }
}
