//! The system's resolver, which blocks and cannot be cancelled.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use tokio::sync::{Semaphore, oneshot};

pub(super) const NO_ANSWER: &str = "the name server does not answer; check /etc/resolv.conf";
const HOSTS_FILE: &str = "/etc/hosts";

/// Bounds the threads of the whole process, including those whose caller has stopped waiting.
static THREADS: Semaphore = Semaphore::const_new(64);

/// Runs `work` on a thread that nothing else waits for. In the runtime's own pool, a lookup that hangs would delay the
/// program's exit.
pub(super) async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let permit = THREADS.acquire().await.map_err(io::Error::other)?;
    let (sender, receiver) = oneshot::channel();
    std::thread::Builder::new().name("resolver".to_owned()).spawn(move || {
        let _ = sender.send(work());
        drop(permit);
    })?;
    receiver.await.map_err(io::Error::other)?
}

/// The sockets of a host. An unknown host has none.
pub(super) fn getaddrinfo(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    // SRV targets end with a dot, and the C library would not find such a name in the hosts file.
    let host = host.strip_suffix('.').filter(|bare| hosts_file_lists(bare)).unwrap_or(host);
    match (host, port).to_socket_addrs() {
        Ok(sockets) => Ok(sockets.collect()),
        Err(error) if error.raw_os_error().is_some() => Err(error),
        // The standard library keeps only the text of the error. These are glibc's and musl's for EAI_AGAIN.
        Err(error) if ["Temporary failure", "Try again"].iter().any(|text| error.to_string().contains(text)) => {
            Err(io::Error::other(NO_ANSWER))
        }
        Err(_) => Ok(Vec::new()),
    }
}

pub(super) async fn is_in_hosts_file(host: &str) -> bool {
    let host = host.trim_end_matches('.').to_owned();
    on_own_thread(move || Ok(hosts_file_lists(&host))).await.unwrap_or(false)
}

fn hosts_file_lists(host: &str) -> bool {
    std::fs::read(HOSTS_FILE).is_ok_and(|contents| lists(&contents, host))
}

fn lists(hosts_file: &[u8], host: &str) -> bool {
    let text = String::from_utf8_lossy(hosts_file);
    let entries = text.lines().filter_map(|line| line.split('#').next());
    entries.flat_map(|entry| entry.split_whitespace().skip(1)).any(|name| name.eq_ignore_ascii_case(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_file_lists_names_and_aliases_whatever_its_comments_hold() {
        let file = b"# von J\xfcrgen\n127.0.0.1\tH1.test h1 # was h2\r\n#127.0.0.3 h3\n";
        assert_eq!(
            ["h1.test", "h1", "h2", "h3", "test"].map(|host| lists(file, host)),
            [true, true, false, false, false]
        );
    }
}
