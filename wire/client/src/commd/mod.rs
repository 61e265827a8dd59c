//! Addressed messages between enrolled processes. `docs/commd.md` has the rules and the error codes.
//!
//! ```no_run
//! use std::time::Duration;
//! use imip_client::commd::{Address, Commproc};
//!
//! # async fn example() -> Result<(), imip_client::Error> {
//! let client = imip_client::Client::from_env().await?;
//! let (qstat, minute) = (Commproc::enroll(&client, "qstat", 0).await?, Duration::from_secs(60));
//! let qmaster = Address::new("vic/adm1", "qmaster", 0);
//! qstat.send(&qmaster, "list the jobs", minute).await?; // qmaster has taken it
//! if let Some(reply) = qstat.receive(&qmaster, minute).await? {
//!     println!("{} says {:?}", reply.sender, reply.body);
//! }
//! qstat.leave().await
//! # }
//! ```
//!
//! Without `async`, use [`BlockingCommproc`], and pass the free functions to
//! [`blocking::Client::block_on`](crate::blocking::Client::block_on).

mod blocking;
mod commproc;
mod trace;

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

pub use blocking::BlockingCommproc;
use bytes::Bytes;
pub use commproc::Commproc;
use imip_wire::commd::{AskCommproc, GetUniqueHostname, UniqueHostname};
pub use imip_wire::commd::{DEFAULT_TIMEOUT, ID_IN_USE, MAILBOX_FULL, NOT_ENROLLED, UNKNOWN_RECEIVER, WITHDRAWN};
use imip_wire::{Code, Failure, Kind, MAX_TIMEOUT, Message, Name, ServerId, Typed};
pub use trace::Trace;

use crate::response::expect;
use crate::{Client, Error, Resend};

/// The environment variable with which commlib programs name the host of their commd. See [`check_own_host`].
pub const HOST_VARIABLE: &str = "COMMD_HOST";

/// How much longer than the mux the client waits, so that the mux, which knows the cause, reports a timeout.
const MARGIN: Duration = Duration::from_secs(5);

/// A commproc's `host:name:id`, or a pattern for one.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// `SERVER`, `DEPLOYMENT/SERVER` or an alias. Empty is this host for a receiver, and any host for a sender.
    pub host: String,
    /// Empty is any.
    pub name: String,
    /// 0 is any.
    pub id: u16,
}

/// An address as the three fields of a message, absent where they are wildcards.
type AddressFields = (Option<String>, Option<Name>, Option<u16>);

impl Address {
    /// Matches every sender.
    pub const ANY: Self = Self { host: String::new(), name: String::new(), id: 0 };

    /// The address `host:name:id`.
    pub fn new(host: impl Into<String>, name: impl Into<String>, id: u16) -> Self {
        Self { host: host.into(), name: name.into(), id }
    }

    fn to_fields(&self) -> Result<AddressFields, Failure> {
        let name = Some(&self.name).filter(|name| !name.is_empty()).map(|name| parse_name(name)).transpose()?;
        Ok((Some(self.host.clone()).filter(|host| !host.is_empty()), name, Some(self.id).filter(|id| *id != 0)))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.host, self.name, self.id)
    }
}

/// A message that has been received.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Letter {
    /// Who sent it, as the muxes attest. The host has its main name. Replies can be sent here.
    pub sender: Address,
    /// Its bytes.
    pub body: Bytes,
}

/// The state of a commproc's asynchronous messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Acks {
    /// No failure is left to report.
    Progress {
        /// The number of the message that was taken last.
        last: Option<u64>,
        /// How many have neither been taken nor failed.
        outstanding: u64,
    },
    /// A message failed after [`Commproc::post`] had returned. Each failure is reported once, the oldest first.
    Failed {
        /// Its number. `None` if there is no telling which have failed: the enrollment was lost, or more failed than the
        /// mux could keep.
        mid: Option<u64>,
        /// Why.
        failure: Failure,
    },
}

/// Whether a commproc that matches `address` is enrolled. A host that does not exist is an error, with code 4.
pub async fn is_enrolled(client: &Client, address: &Address, timeout: Duration) -> Result<bool, Error> {
    let (host, name, id) = address.to_fields()?;
    let ask = AskCommproc { host, name, id, timeout: Some(timeout) }.to_message();
    match expect(Kind::Done, client.call(ask, Resend::Always, timeout.saturating_add(MARGIN)).await?) {
        Err(failure) if failure.code != UNKNOWN_RECEIVER => Err(failure.into()),
        answer => Ok(answer.is_ok()),
    }
}

/// The main name of a host, which is how it appears in a [`Letter`]. `refresh` reads the aliases file again first.
pub async fn unique_hostname(client: &Client, host: &str, refresh: bool, timeout: Duration) -> Result<ServerId, Error> {
    let host = Some(host.to_owned()).filter(|host| !host.is_empty());
    let get = GetUniqueHostname { host, refresh, timeout: Some(timeout) }.to_message();
    let answer = client.call(get, Resend::Always, timeout.saturating_add(MARGIN)).await?;
    Ok(UniqueHostname::from_message(&expect(Kind::UniqueHostname, answer)?)?.host)
}

/// Code 6 unless `host` is a name of this very host, for a program that was told to use the commd there.
pub async fn check_own_host(client: &Client, host: &str) -> Result<(), Error> {
    let system_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let (host, system_name) = (host.trim(), system_name.trim());
    let system_names = [system_name, system_name.split('.').next().unwrap_or("")];
    if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
        || system_names.iter().any(|name| name.eq_ignore_ascii_case(host))
    {
        return Ok(());
    }
    // The mux knows its own names at once, so there is nothing to wait for.
    let own = unique_hostname(client, "", false, Duration::ZERO).await?;
    if unique_hostname(client, host, false, Duration::ZERO).await.is_ok_and(|named| named == own) {
        return Ok(());
    }
    let cause = format!(
        "cannot use the commd of {host:?} from {own}: every host has its own mux; unset {HOST_VARIABLE} and CL_P_COMMDHOST"
    );
    Err(Code::FORBIDDEN.because(cause).into())
}

/// Has the mux drain and exit, as SIGTERM does. Only root and the mux's own user may.
pub async fn kill(client: &Client) -> Result<(), Error> {
    expect(Kind::Done, client.call(Message::new(Kind::CommdKill), Resend::IfUntaken, MAX_TIMEOUT).await?)?;
    Ok(())
}

/// The hosts, commprocs and messages that the mux knows of, as text. Only root and the mux's own user may ask.
pub async fn dump(client: &Client) -> Result<String, Error> {
    let answer = expect(Kind::Done, client.call(Message::new(Kind::CommdDump), Resend::Always, MAX_TIMEOUT).await?)?;
    Ok(String::from_utf8_lossy(&answer.body).into_owned())
}

fn parse_name(name: &str) -> Result<Name, Failure> {
    name.parse().map_err(|why| Code::MALFORMED.because(format!("{why}")))
}
