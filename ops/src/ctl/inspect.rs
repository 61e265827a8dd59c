//! `imipctl inspect`: says whether one key is cached, where, with which tags, and if not, why.

use std::collections::{BTreeMap, BTreeSet};

use clap::Args;
use imip_client::{Options, word};
use imip_proxy::page_key;
use imip_wire::control::GetStatus;
use imip_wire::report::{CopyReport, KeyReport, Status};
use imip_wire::{Failure, FieldsBuilder, Kind, Message, Name, NotStored, Typed};
use tokio::time::timeout;

use super::socket::Socket;
use super::style::{self, FAINT, GOOD, WARNING, paint};
use super::survey::{self, SILENCE, Survey};
use super::target::{self, Target};
use crate::exit::{Stop, one_line, print};
use crate::settings::value;

#[derive(Args, Debug)]
pub(super) struct InspectArgs {
    /// The request's type. For an entry of a client's Cache it is cache, and the words are DEPLOYMENT NAMESPACE KEY.
    /// For a page of mi_proxy, give its URL and no words
    #[arg(value_name = "TYPE|URL", value_parser = value::word)]
    kind: String,
    /// The whole identifier, from its deployment on
    #[arg(value_name = "WORD", allow_negative_numbers = true)]
    words: Vec<String>,
    /// On whose behalf it was asked
    #[arg(long, value_name = "WORDS", value_parser = value::words)]
    requester: Option<String>,
    /// A further field that the request had, such as server=adm1; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::request::field)]
    field: Vec<(String, String)>,
    /// With a URL: the proxy's --site
    #[arg(long, value_name = "NAME", default_value = "default")]
    site: Name,
    /// With a URL: the proxy's deployment [default: the mux's, or the cluster's only one]
    #[arg(long, value_name = "NAME")]
    deployment: Option<Name>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The type of the proxy's entries.
const PAGE: &str = "http";

/// A node's name, and what it said.
type Finding = (String, Result<Status, Failure>);

impl InspectArgs {
    pub(super) async fn run(self, target: &Target) -> Result<(), Stop> {
        let ((kind, identifier), mut request) = (self.name(target).await?, Vec::new());
        self.request(kind, &identifier)?.encode(&mut request);
        let findings: Vec<Finding> = match target {
            Target::Mux(socket) => {
                let question = GetStatus::default().to_message().with_body(request).asking(1);
                let status: Status =
                    survey::read(&ask_mux(Socket::ask(socket, &question).await?).await?).map_err(Stop::failed)?;
                vec![(status.node.clone(), Ok(status))]
            }
            Target::Hub(hub) => {
                let survey = Survey::about(&mut hub.dial().await?, &request).await?;
                survey.statuses.into_iter().map(|(node, status)| (node.to_string(), status)).collect()
            }
        };
        if self.json {
            let keys =
                findings.iter().map(|(node, status)| (node, status.as_ref().ok().and_then(|it| it.key.as_ref())));
            return style::print_json(&keys.collect::<BTreeMap<_, _>>());
        }
        let rows: Vec<[String; 2]> =
            findings.iter().map(|(node, status)| [one_line(node), verdict(kind, status)]).collect();
        print(style::columns(&rows))
    }

    /// The type and the identifier that the arguments stand for.
    async fn name(&self, target: &Target) -> Result<(&str, String), Stop> {
        match (self.kind.as_str(), &self.words[..]) {
            ("cache", [deployment, namespace, key @ ..]) if !key.is_empty() => {
                Ok(("cache", format!("{deployment} {} {}", word(namespace), word(key.join(" ")))))
            }
            (url, []) => {
                let wrong = || Stop::usage("give a type and the words of an identifier, or the http URL of a page");
                let key = page_key(self.site.as_str(), url).ok_or_else(wrong)?;
                Ok((PAGE, format!("{} {key}", self.deployment(target).await?)))
            }
            (kind, words) => Ok((kind, words.join(" "))),
        }
    }

    async fn deployment(&self, target: &Target) -> Result<Name, Stop> {
        match (&self.deployment, target) {
            (Some(deployment), _) => Ok(deployment.clone()),
            (None, Target::Mux(socket)) => {
                Ok(target::connect(Options::new(socket), SILENCE).await?.server().deployment.clone())
            }
            (None, Target::Hub(hub)) => {
                let servers = survey::topology(&mut hub.dial().await?).await?.servers;
                let mut all: BTreeSet<Name> = servers.into_iter().map(|server| server.deployment).collect();
                let only = all.pop_first().filter(|_| all.is_empty());
                only.ok_or_else(|| Stop::usage("this cluster does not have exactly one deployment; add --deployment"))
            }
        }
    }

    fn request(&self, kind: &str, identifier: &str) -> Result<Message, Stop> {
        let named = [("type", Some(kind)), ("identifier", Some(identifier)), ("requester", self.requester.as_deref())];
        let named = named.into_iter().filter_map(|(key, value)| Some((key, value?)));
        let mut fields = FieldsBuilder::default();
        for (key, value) in named.chain(self.field.iter().map(|(key, value)| (key.as_str(), value.as_str()))) {
            fields.try_push(key, value).map_err(Stop::usage)?;
        }
        Ok(Message::with_fields(Kind::Request, fields.finish()))
    }
}

async fn ask_mux(mut socket: Socket) -> Result<Message, Stop> {
    let answer = timeout(SILENCE, async {
        loop {
            let message = socket.receive().await?;
            if message.kind != Kind::Welcome {
                return Ok::<_, std::io::Error>(message);
            }
        }
    });
    answer
        .await
        .map_err(|_| Stop::Failed(format!("the mux has not answered in {SILENCE:?}; see its log")))?
        .map_err(Stop::failed)
}

fn verdict(kind: &str, status: &Result<Status, Failure>) -> String {
    let (status, key) = match status {
        Ok(status @ Status { key: Some(key), .. }) => (status, key),
        Ok(_) => return paint(FAINT, "unknown: this node's release cannot say"),
        Err(failure) => return paint(FAINT, one_line(&format!("unknown: {}", failure.message))),
    };
    match (&key.copy, status.not_caching) {
        // The proxy stores an empty entry for a page that it must not cache, so that no request waits for another's.
        (Some(CopyReport { body_bytes: 0, .. }), None) if kind == PAGE => {
            format!("{}: its last response could not be shared; see its Cache-Status", paint(WARNING, "not cached"))
        }
        (Some(copy), None) => format!("{}: {}", paint(GOOD, "cached"), one_line(&describe(copy))),
        (_, Some(reason)) => format!("{}: {}", paint(WARNING, "not caching"), reason.explain()),
        (None, None) => format!("{}: {}", paint(WARNING, "not cached"), one_line(&why_not(key))),
    }
}

fn describe(CopyReport { expires_in, body_bytes, tags, .. }: &CopyReport) -> String {
    let expiry = match *expires_in {
        seconds if seconds > 0.0 => format!("expires in {seconds:.0} s"),
        seconds => format!("expired {:.0} s ago and may stand in", -seconds),
    };
    // A client's Cache adds tags of its own for keys and namespaces, which only --json shows.
    let tags: Vec<&str> =
        tags.iter().map(String::as_str).filter(|tag| !tag.starts_with("%k:") && !tag.starts_with("%n:")).collect();
    let tags = if tags.is_empty() { "no tags".to_owned() } else { format!("tags {}", tags.join(" ")) };
    format!("{}, {expiry}, {tags}", style::count(*body_bytes as usize, "byte"))
}

/// The latest thing that is known to have kept the key out.
fn why_not(key: &KeyReport) -> String {
    let not_stored = key.not_stored.as_ref().map(|(word, ago)| {
        let reason = word.parse().map_or(word.as_str(), |reason: NotStored| reason.explain());
        (*ago, format!("an answer came {ago:.0} s ago, but {reason}"))
    });
    let cleaned = key.cleaned.as_ref().map(|(pattern, ago)| (*ago, format!("cleaned {ago:.0} s ago, as {pattern}")));
    match not_stored.into_iter().chain(cleaned).min_by(|a, b| a.0.total_cmp(&b.0)) {
        _ if key.is_fetching => "it is being fetched".to_owned(),
        Some((_, reason)) => reason,
        None => "not asked for here in this spelling, or expired, evicted or cleaned by a tag".to_owned(),
    }
}
