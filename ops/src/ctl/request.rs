//! `imipctl request`: asks as a mid would, and writes the answer's body to standard output.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use imip_client::{Options, Request};
use imip_wire::{FieldsBuilder, Limits};

use crate::exit::{Stop, one_line};
use crate::settings::value;

#[derive(Args, Debug)]
pub(super) struct RequestArgs {
    /// object, user, ACL, or a type of the application's own
    #[arg(value_name = "TYPE", value_parser = value::word)]
    kind: String,
    /// The identifier, whose first word is the deployment that is to answer
    #[arg(value_name = "WORD", required = true, value_parser = value::words, allow_negative_numbers = true)]
    words: Vec<String>,
    /// On whose behalf it is asked: DEPLOYMENT CUSTOMER GROUP LOGIN
    #[arg(long, value_name = "WORDS", value_parser = value::words)]
    requester: Option<String>,
    /// Ask this server of the deployment and no other
    #[arg(long, value_name = "NAME", value_parser = value::word)]
    server: Option<String>,
    /// A further field; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = field)]
    field: Vec<(String, String)>,
    /// Send this file as the body; - is standard input
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// It is safe to carry out twice, so send it again if something dies under it
    #[arg(long)]
    idempotent: bool,
    /// How long to wait, 30 at most
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = value::timeout)]
    timeout: Duration,
    /// The largest body; at most the daemons' --max-body
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = value::limit)]
    max_body: usize,
    /// Write the response's fields, such as cache_hit, to standard error
    #[arg(long, short)]
    verbose: bool,
}

impl RequestArgs {
    pub(super) async fn run(self, socket: &Path) -> Result<(), Stop> {
        let request = self.request()?;
        let options =
            Options::new(socket).local_cache_bytes(0).limits(Limits { body_bytes: self.max_body, ..Limits::MID });
        let client = super::target::connect(options, self.timeout).await?;
        let response = client.request(request).await.map_err(Stop::failed)?;
        if self.verbose {
            let fields: String =
                response.fields().map(|(key, value)| one_line(&format!("{key}: {value}")) + "\n").collect();
            // The body matters more than a remark that nobody reads.
            let _ = io::stderr().write_all(fields.as_bytes());
        }
        let mut out = io::stdout().lock();
        out.write_all(response.body()).and_then(|()| out.flush()).map_err(Stop::unwritten)
    }

    fn request(&self) -> Result<Request, Stop> {
        let mut request = Request::new(&self.kind, &self.words.join(" ")).with_timeout(self.timeout);
        let named = [("requester", &self.requester), ("server", &self.server)];
        let named = named.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        for (key, value) in named.chain(self.field.iter().map(|(key, value)| (key.as_str(), value))) {
            if request.field(key).is_some() {
                return Err(Stop::Usage(format!("{key} is given twice; leave out one --field")));
            }
            request = request.with_field(key, value);
        }
        if self.idempotent {
            request = request.idempotent();
        }
        match &self.body {
            Some(file) => Ok(request.with_body(read_body(file, self.max_body)?)),
            None => Ok(request),
        }
    }
}

pub(super) fn field(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    FieldsBuilder::default().try_push(key, value).map_err(|invalid| invalid.to_string())?;
    Ok((key.to_owned(), value.to_owned()))
}

fn read_body(file: &Path, max_bytes: usize) -> Result<Vec<u8>, Stop> {
    let (mut body, enough) = (Vec::new(), max_bytes as u64 + 1);
    let read = match file.to_str() {
        Some("-") => io::stdin().take(enough).read_to_end(&mut body),
        _ => File::open(file).and_then(|file| file.take(enough).read_to_end(&mut body)),
    };
    match read {
        Err(error) => Err(Stop::Failed(format!("cannot read {}: {error}; check --body", file.display()))),
        Ok(bytes) if bytes > max_bytes => {
            Err(Stop::Failed(format!("the body is over {max_bytes} bytes; raise --max-body here and on the daemons")))
        }
        Ok(_) => Ok(body),
    }
}
