//! `imipctl ca`: makes, renews, revokes and lists identities.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use imip_link::ca::{Ca, DEFAULT_VALIDITY, Issued};
use imip_link::{Certificate, Role};
use imip_wire::{Identity, Name, ServerId};
use serde::Serialize;

use super::style::{self, BAD, GOOD, WARNING, shell_word};
use crate::daemon::EXPIRY_NOTICE;
use crate::exit::{Stop, print};

const DAY_SECONDS: u64 = 86_400;

#[derive(Subcommand, Debug)]
pub(super) enum CaCommand {
    /// Make a new certificate authority
    #[command(after_help = "Example:\n  imipctl ca init ./ca")]
    Init {
        /// The folder to keep it in; whoever can read it can join the cluster as anyone
        ca_dir: PathBuf,
    },
    /// Make an identity: a folder with ca.pem, cert.pem and key.pem
    #[command(after_help = "Examples:
  imipctl ca issue ./ca --hub h1 --out ./h1
  imipctl ca issue ./ca --mux vic/adm1 --out ./vic-adm1
  imipctl ca issue ./ca --admin root --out ./admin")]
    Issue {
        /// The folder that `ca init` made
        ca_dir: PathBuf,
        #[command(flatten)]
        holder: Holder,
        /// The folder to make; a key that is already there is never overwritten
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        #[command(flatten)]
        validity: Validity,
    },
    /// Give an identity a fresh certificate for the same name and key
    #[command(after_help = "Example:\n  imipctl ca renew ./ca ./h1    # then send the hub SIGHUP")]
    Renew {
        /// The folder that `ca init` made
        ca_dir: PathBuf,
        /// The identity's folder; cert.pem is all that it must hold
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        #[command(flatten)]
        validity: Validity,
    },
    /// Put every certificate issued for a name on the revocation list, CA_DIR/crl.pem
    #[command(after_help = "Example:
  imipctl ca revoke ./ca --mux vic/adm1
  cp ./ca/crl.pem ./h1/    # for every hub, then send each SIGHUP")]
    Revoke {
        /// The folder that `ca init` made
        ca_dir: PathBuf,
        #[command(flatten)]
        holder: Holder,
    },
    /// List the certificates issued, with their expiry
    #[command(after_help = "Example:\n  imipctl ca list ./ca --json")]
    List {
        /// The folder that `ca init` made
        ca_dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args, Debug)]
#[group(required = true, multiple = false)]
pub(super) struct Holder {
    /// A hub
    #[arg(long, value_name = "NAME")]
    hub: Option<Name>,
    /// A server's mux
    #[arg(long, value_name = "DEPLOYMENT/SERVER")]
    mux: Option<ServerId>,
    /// An operator, for the imipctl commands that talk to a hub
    #[arg(long, value_name = "NAME")]
    admin: Option<Name>,
}

#[derive(Args, Debug)]
pub(super) struct Validity {
    /// How many days the certificate lasts
    #[arg(long, default_value_t = DEFAULT_VALIDITY.as_secs() / DAY_SECONDS)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=36_500))]
    days: u64,
}

/// One line of `ca list`.
#[derive(Serialize)]
struct Listed {
    role: String,
    name: String,
    serial: String,
    state: State,
    /// Seconds since the epoch, as is `revoked`.
    expires: i64,
    revoked: Option<i64>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Valid,
    Expiring,
    Expired,
    Revoked,
}

impl CaCommand {
    pub(super) fn run(self) -> Result<(), Stop> {
        let open = |folder| Ca::open(folder).map_err(Stop::failed);
        match self {
            Self::Init { ca_dir } => {
                let ca = Ca::init(&ca_dir).map_err(Stop::failed)?;
                let folder = shell_word(&ca_dir);
                print(format_args!(
                    "made a CA in {folder}, valid until {}\nnext: imipctl ca issue {folder} --hub h1 --out h1\n",
                    ca.expires()
                ))
            }
            Self::Issue { ca_dir, holder, out, validity } => {
                let issued = open(ca_dir)?.issue(&holder.identity()?, &out, validity.duration());
                let Certificate { identity, expires, .. } = issued.map_err(Stop::failed)?;
                print(format_args!("issued {identity} in {}, valid until {expires}\n", shell_word(&out)))
            }
            Self::Renew { ca_dir, folder, validity } => {
                let renewed = open(ca_dir)?.renew(&folder, validity.duration());
                let Certificate { identity, expires, .. } = renewed.map_err(Stop::failed)?;
                print(format_args!("renewed {identity} until {expires}; a running daemon takes it up on SIGHUP\n"))
            }
            Self::Revoke { ca_dir, holder } => {
                let (ca, identity) = (open(ca_dir)?, holder.identity()?);
                let done = match ca.revoke(&identity).map_err(Stop::failed)?.len() {
                    0 => format!("{identity} was revoked already"),
                    count => format!("revoked {} of {identity}", style::count(count, "certificate")),
                };
                let who = if matches!(identity, Identity::Hub(_)) { "hub, mux and admin" } else { "hub" };
                print(format_args!(
                    "{done}\nnext: copy {} into the identity folder of every {who}, and send each daemon SIGHUP\n",
                    shell_word(&ca.crl_file())
                ))
            }
            Self::List { ca_dir, json } => list(&open(ca_dir)?.list().map_err(Stop::failed)?, json),
        }
    }
}

impl Holder {
    fn identity(self) -> Result<Identity, Stop> {
        let named = self.hub.map(Identity::Hub).or(self.mux.map(Identity::Mux)).or(self.admin.map(Identity::Admin));
        named.ok_or_else(|| Stop::usage("name the holder with --hub, --mux or --admin"))
    }
}

impl Validity {
    fn duration(&self) -> Duration {
        Duration::from_secs(self.days * DAY_SECONDS)
    }
}

fn list(issued: &[Issued], json: bool) -> Result<(), Stop> {
    if json {
        return style::print_json(&issued.iter().map(Listed::from).collect::<Vec<_>>());
    }
    let mut rows = vec![["ROLE", "NAME", "STATE", "EXPIRES", "SERIAL"].map(str::to_owned)];
    for one in issued {
        let Listed { role, name, serial, state, .. } = one.into();
        let state = match state {
            State::Valid => style::paint(GOOD, "valid"),
            State::Expiring => style::paint(WARNING, "expiring"),
            State::Expired => style::paint(BAD, "expired"),
            State::Revoked => style::paint(BAD, "revoked"),
        };
        rows.push([role, name, state, one.certificate.expires.to_string(), serial]);
    }
    print(style::columns(&rows))
}

impl From<&Issued> for Listed {
    fn from(Issued { certificate, revoked }: &Issued) -> Self {
        Self {
            role: Role::of(&certificate.identity).to_string(),
            name: match &certificate.identity {
                Identity::Hub(name) | Identity::Admin(name) => name.to_string(),
                Identity::Mux(server) => server.to_string(),
            },
            serial: certificate.serial(),
            state: match (revoked, certificate.expires.remaining()) {
                (Some(_), _) => State::Revoked,
                (None, None) => State::Expired,
                (None, Some(left)) if left < EXPIRY_NOTICE => State::Expiring,
                (None, Some(_)) => State::Valid,
            },
            expires: certificate.expires.unix_seconds(),
            revoked: revoked.map(|date| date.unix_seconds()),
        }
    }
}
