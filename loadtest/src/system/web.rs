//! A web application with one page that changes, and the caches that can stand in front of it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::imip::Cluster;
use super::{NGINX, Programs, Server, Site, VARNISH, free_address};

/// The size of the page.
pub const PAGE_BYTES: usize = 4 << 10;
/// How long the application takes between reading its data and sending the page.
const RENDERING: Duration = Duration::from_millis(2);
const TIMEOUT: Duration = Duration::from_secs(30);

/// The application. A GET gives a page that starts with a number, and a POST raises the number and gives the new one.
pub struct Application {
    /// Where it listens.
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    version: AtomicU64,
    fetches: AtomicU64,
}

/// A running cache.
pub struct WebCache {
    /// What reports call it.
    pub name: &'static str,
    /// Where it listens.
    pub address: SocketAddr,
    /// Its process.
    pub server: Server,
}

/// One kept-alive connection.
pub struct Browser(BufReader<TcpStream>);

impl Application {
    /// Starts it on threads, which end with the process or with their connections.
    pub fn start() -> Result<Self> {
        let (listener, state) = (TcpListener::bind(free_address()?)?, Arc::new(State::default()));
        let application = Self { address: listener.local_addr()?, state: state.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = state.clone();
                std::thread::spawn(move || state.serve(stream));
            }
        });
        Ok(application)
    }

    /// How many GETs have reached it.
    pub fn fetches(&self) -> u64 {
        self.state.fetches.load(SeqCst)
    }
}

impl State {
    fn serve(&self, stream: TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let mut stream = BufReader::new(stream);
        loop {
            let (headers, body) = if read_message(&mut stream)?.0.starts_with("POST") {
                ("Cache-Group-Invalidation: \"item\"", (self.version.fetch_add(1, SeqCst) + 1).to_string())
            } else {
                self.fetches.fetch_add(1, SeqCst);
                let page = format!("{:<PAGE_BYTES$}", self.version.load(SeqCst));
                std::thread::sleep(RENDERING);
                ("Cache-Control: max-age=86400\r\nCache-Groups: \"item\"", page)
            };
            let head =
                format!("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n{headers}\r\nContent-Length: {}", body.len());
            stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        }
    }
}

impl WebCache {
    /// `mi_proxy` at one of the cluster's near muxes.
    pub fn imip(programs: &Programs, cluster: &mut Cluster, mux: usize, application: &Application) -> Result<Self> {
        let (address, socket) = (free_address()?, cluster.near[mux].socket.display());
        let flags = [
            format!("--socket={socket}"),
            format!("--listen={address}"),
            format!("--origin=http://{}", application.address),
        ];
        let server = cluster.site.start("mi_proxy", &programs.locate("mi_proxy")?, flags)?;
        Self { name: "IMIP", address, server }.once_ready(&cluster.site)
    }

    /// nginx as one process, without a log and with its cache's files kept open.
    pub fn nginx(site: &mut Site, application: &Application) -> Result<Self> {
        let (address, origin, folder) = (free_address()?, application.address, site.path(""));
        let paths =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path .;")).concat();
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {paths} access_log off; keepalive_requests 1000000000; open_file_cache max=100;
                proxy_cache_path pages keys_zone=pages:1m;
                server {{ listen {address}; location / {{ proxy_cache pages; proxy_pass http://{origin}; }} }}
            }}"
        );
        site.write("nginx.conf", &settings)?;
        let flags = ["-p", &folder.display().to_string(), "-c", "nginx.conf", "-e", "stderr"];
        let server = site.start("nginx", &NGINX.locate()?, flags)?;
        Self { name: "nginx", address, server }.once_ready(site)
    }

    /// Varnish as it comes, with its store in memory, and taking `PURGE`.
    pub fn varnish(site: &mut Site, application: &Application) -> Result<Self> {
        let (address, origin) = (free_address()?, application.address);
        let settings = format!(
            "vcl 4.1;
            backend default {{ .host = \"{}\"; .port = \"{}\"; }}
            sub vcl_recv {{ if (req.method == \"PURGE\") {{ return (purge); }} }}\n",
            origin.ip(),
            origin.port()
        );
        let (settings, folder) =
            (site.write("varnish.vcl", &settings)?, site.path(&format!("varnish-{}", address.port())));
        let named =
            [("-a", address.to_string()), ("-f", settings.display().to_string()), ("-n", folder.display().to_string())];
        let flags = named.iter().flat_map(|(flag, value)| [*flag, value]);
        let flags = ["-j", "none", "-F", "-T", "none", "-s", "malloc,64m"].into_iter().chain(flags);
        let server = site.start("Varnish", &VARNISH.locate()?, flags)?;
        Self { name: "Varnish", address, server }.once_ready(site)
    }

    fn once_ready(self, site: &Site) -> Result<Self> {
        site.once_ready(|| Browser::to(self.address)?.number("GET"))?;
        Ok(self)
    }
}

impl Browser {
    /// Connects.
    pub fn to(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends a request for the page, and gives the body of its response.
    pub fn ask(&mut self, method: &str) -> Result<String> {
        let length = if method == "POST" { "Content-Length: 0\r\n" } else { "" };
        self.0.get_mut().write_all(format!("{method} /page HTTP/1.1\r\nHost: shop.test\r\n{length}\r\n").as_bytes())?;
        let (status, body) = read_message(&mut self.0)?;
        ensure!(status.starts_with("HTTP/1.1 200"), "a {method} was answered {status}");
        Ok(body)
    }

    /// The same, for the number that the body holds.
    pub fn number(&mut self, method: &str) -> Result<u64> {
        self.ask(method)?.trim_end().parse().context("a page is not what the application sent")
    }
}

/// Gives the first line and the body.
fn read_message(stream: &mut BufReader<TcpStream>) -> Result<(String, String)> {
    let head = stream.by_ref().lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let head = head.collect::<Result<Vec<_>, _>>()?;
    let length =
        head.iter().find_map(|line| line.to_ascii_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body)?;
    Ok((head.into_iter().next().context("the connection was closed")?, String::from_utf8(body)?))
}
