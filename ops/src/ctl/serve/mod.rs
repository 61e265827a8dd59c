//! `imipctl serve`: a ready-made mid in front of a folder, a command or a web server.

mod dir;
mod exec;
mod http;
mod tag;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use clap::{ArgGroup, Args};
use imip_client::{Client, Offer, Options, Request, Response, word};
use imip_proxy::origin::WebUrl;
use imip_wire::{Code, Failure, Limits, READ_TYPES};
use tokio::time::timeout;

use self::dir::{Cleaner, Dir};
use self::exec::Exec;
use self::http::Http;
use self::tag::TagTemplate;
use crate::daemon::log::{self, LogFlags};
use crate::daemon::{Lifecycle, allow_open_files};
use crate::exit::Stop;
use crate::settings::value;

/// Application codes are HTTP's, so that a folder, a command and a web server fail with the same codes.
const NOT_FOUND: Code = Code(404);
const FAILED: Code = Code(500);

/// The default `--cache-for` of a folder. It bounds how long a file can be stale while `serve` is not running.
const FILE_TTL: Duration = Duration::from_secs(300);
/// How long the start and the end wait for a folder's cleans. A healthy cluster needs milliseconds.
const CLEAN_GRACE: Duration = Duration::from_millis(500);
/// A command takes the most: three pipes, the file for its tags and a handle on its process.
const FILES_PER_REQUEST: u64 = 5;
const OWN_FILES: u64 = 64 + exec::MAX_HELPERS as u64;
/// Leaves room in a header for the other fields, and for the tags of `--tag`.
const MAX_TAG_BYTES: usize = Limits::MID.header_bytes - (8 << 10);

#[derive(Args, Debug)]
#[command(group = ArgGroup::new("origin").required(true))]
pub(super) struct ServeArgs {
    /// Answer `object DEPLOYMENT CUSTOMER MODULE INSTANCE` with the file DIR/CUSTOMER/MODULE/INSTANCE, and clean it
    /// from every cache when it changes
    #[arg(long, group = "origin")]
    dir: Option<PathBuf>,
    /// Answer with this shell command's output. It gets the identifier's words as $1, $2, ..., the body as input, and
    /// $IMIP_TYPE, $IMIP_IDENTIFIER, $IMIP_REQUESTER, $IMIP_FROM and $IMIP_FIELD_*. It may append tags to the file
    /// $IMIP_TAG_FILE, one on each line
    #[arg(long, value_name = "COMMAND", group = "origin", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    exec: Option<String>,
    /// Answer with URL/WORD/WORD/..., one escaped segment for each word of the identifier. The requester goes in the
    /// header IMIP-Requester. The answer is cached as HTTP's rules say, with the tags in its Cache-Groups
    #[arg(long, value_name = "URL", group = "origin")]
    http: Option<WebUrl>,
    /// How long answers may be cached; with --http, those that state no lifetime [default: 300 with --dir, else 0]
    #[arg(long, value_name = "SECONDS", value_parser = value::duration)]
    cache_for: Option<Duration>,
    /// A tag for every answer, in which {1}, {2}, ... stand for the identifier's words; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<TagTemplate>,
    /// A request type to answer; may be repeated, or be a list with commas [default: object; with --exec also user and ACL]
    #[arg(long = "type", value_name = "TYPE", value_parser = value::word, value_delimiter = ',', conflicts_with = "dir")]
    types: Vec<String>,
    /// How many requests are worked on at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..=4096))]
    capacity: u32,
    /// Give a request up after this long, or when its asker does
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = value::timeout)]
    timeout: Duration,
    /// The largest body; at most the daemons' --max-body
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = value::limit)]
    max_body: usize,
    #[command(flatten)]
    log: LogFlags,
}

enum Origin {
    Dir(Dir),
    Exec(Exec),
    Http(Box<Http>),
}

impl ServeArgs {
    pub(super) async fn run(self, socket: &Path) -> Result<(), Stop> {
        let mut lifecycle = Lifecycle::new()?;
        let (origin, cleaner) = self.origin()?;
        log::open(self.log)?;
        // No more than is needed, since commands inherit the limit.
        allow_open_files(u64::from(self.capacity) * FILES_PER_REQUEST + OWN_FILES);
        let client = tokio::select! {
            client = self.connect(socket) => client?,
            () = lifecycle.stop_asked() => return Ok(()),
        };
        let watching = async {
            let error = cleaner?.run(client.clone()).await;
            Some(Stop::Failed(format!("cannot watch the folder any longer: {error}")))
        };
        tokio::select! {
            Some(stop) = watching => Err(stop),
            outcome = self.serve(&client, Arc::new(origin), lifecycle) => outcome,
        }
    }

    fn origin(&self) -> Result<(Origin, Option<Cleaner>), Stop> {
        let (cache_for, max_body) = (self.cache_for.unwrap_or_default(), self.max_body);
        match (self.dir.clone(), self.exec.clone(), self.http.clone()) {
            (Some(root), ..) => {
                let (dir, cleaner) = Dir::open(root, self.cache_for.unwrap_or(FILE_TTL), max_body)?;
                Ok((Origin::Dir(dir), Some(cleaner)))
            }
            (_, Some(command), _) => Ok((Origin::Exec(Exec::new(command, cache_for, max_body)), None)),
            (.., Some(url)) => Ok((Origin::Http(Box::new(Http::new(url, cache_for, max_body)?)), None)),
            _ => Err(Stop::usage("say what to serve with --dir, --exec or --http")),
        }
    }

    /// Programs start in any order, so a mux that is not there yet is waited for.
    async fn connect(&self, socket: &Path) -> Result<Client, Stop> {
        use std::io::ErrorKind::{ConnectionRefused, NotFound};
        let options = Options::new(socket).limits(Limits { body_bytes: self.max_body, ..Limits::MID });
        match options.clone().connect().await {
            Err(imip_client::Error::Connect { source, .. })
                if matches!(source.kind(), NotFound | ConnectionRefused) =>
            {
                tracing::warn!(socket = %socket.display(), "waiting for a mux; start mi_mux with this --socket");
                options.wait_for_mux(Duration::MAX).connect().await
            }
            connected => connected,
        }
        .map_err(Stop::failed)
    }

    async fn serve(&self, client: &Client, origin: Arc<Origin>, mut lifecycle: Lifecycle) -> Result<(), Stop> {
        let types = match (&*origin, self.types.is_empty()) {
            (_, false) => self.types.clone(),
            (Origin::Exec(_), true) => READ_TYPES.map(str::to_owned).into(),
            (_, true) => vec!["object".to_owned()],
        };
        // What is fetched while a clean is under way is not cached.
        origin.settle().await;
        let requests = client.incoming(Offer::new(self.capacity).with_types(&types)).await.map_err(Stop::failed)?;
        let (answering, limit, tags) = (origin.clone(), self.timeout, self.tags.clone());
        tokio::spawn(requests.serve(move |request| {
            let origin = answering.clone();
            let tags: Vec<String> = tags.iter().map(|tag| tag.fill_in(request.identifier())).collect();
            async move { Ok(origin.answer(&request, limit).await?.with_tags(tags)) }
        }));
        tracing::info!(server = %client.server(), types = types.join(" "), "serving");
        lifecycle.ready("serving");

        lifecycle.stop_asked().await;
        origin.settle().await;
        let stopped_again = async {
            while !lifecycle.is_impatient() {
                lifecycle.stop_asked().await;
            }
        };
        tokio::select! {
            () = client.drain(self.timeout) => Ok(()),
            () = stopped_again => Err(Stop::failed("interrupted again, so the requests in hand are given up")),
        }
    }
}

impl Origin {
    async fn answer(&self, request: &Request, limit: Duration) -> Result<Response, Failure> {
        let work = async {
            match self {
                Self::Dir(dir) => dir.answer(request).await,
                Self::Exec(exec) => exec.answer(request).await,
                Self::Http(http) => http.answer(request).await,
            }
        };
        let limit = limit.min(request.timeout());
        let late = |_| Code::TIMED_OUT.because(format!("the origin had no answer after {limit:?}"));
        timeout(limit, work).await.map_err(late).flatten().inspect_err(|failure| {
            // The rest are the asker's mistakes, and the asker is told.
            if failure.code.0 >= FAILED.0 || [Code::TIMED_OUT, Code::TOO_LARGE].contains(&failure.code) {
                tracing::warn!(identifier = request.identifier(), %failure, "a request failed");
            }
        })
    }

    async fn settle(&self) {
        if let Self::Dir(dir) = self {
            let _ = timeout(CLEAN_GRACE, dir.settled()).await;
        }
    }
}

/// A response that is cached for `ttl`. If its tags do not fit in a header, it is sent without them and not cached.
fn response(body: impl Into<Bytes>, ttl: Duration, tags: &[Vec<u8>]) -> Response {
    if tags.iter().map(|tag| word(tag).len() + 1).sum::<usize>() > MAX_TAG_BYTES {
        tracing::warn!("an answer has over {MAX_TAG_BYTES} bytes of tags, so it is not cached; give it fewer");
        return Response::new(body);
    }
    let response = Response::new(body).with_tags(tags);
    if ttl.is_zero() { response } else { response.cache_for(ttl) }
}

fn too_large(what: impl Display, max_bytes: usize) -> Failure {
    let limit = ByteSize(max_bytes as u64);
    Code::TOO_LARGE.because(format!("{what} is over {limit}; raise --max-body on imipctl serve and on the daemons"))
}
