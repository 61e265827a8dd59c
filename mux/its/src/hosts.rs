//! The hosts file, which numbers the remote servers.
//!
//! ```text
//! <192.168.0.101/001>           # ADDRESS/NUMBER
//! <192.168.0.245/008/$PWY/SRV>  # ADDRESS/NUMBER/MONITOR/SERVER
//! ;
//! ```

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use imip_wire::text::{self, NotText};

/// One remote server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// An IP address in its usual spelling, or a DNS name in lower case.
    pub address: String,
    /// The Pathway monitor and server that the entry names, in upper case. They take no part in routing.
    pub pathway: Option<(String, String)>,
}

/// Why a hosts file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HostsError {
    /// It is not text.
    #[error(transparent)]
    NotText(#[from] NotText),
    /// A line is wrong.
    #[error("line {line}: {problem}")]
    Line {
        /// Which, counted from 1.
        line: usize,
        /// What is wrong, and how to mend it.
        problem: String,
    },
}

/// The remote servers, by number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hosts(BTreeMap<u16, Host>);

impl Hosts {
    /// Reads a file's bytes, up to the `;` that ends the list, if it has one.
    pub fn parse(bytes: &[u8]) -> Result<Self, HostsError> {
        let (mut hosts, mut ended) = (Self::default(), false);
        for (index, line) in text::decode(bytes)?.lines().enumerate() {
            let content = line.split('#').next().unwrap_or("");
            hosts.read_line(content, &mut ended).map_err(|problem| HostsError::Line { line: index + 1, problem })?;
        }
        Ok(hosts)
    }

    /// The server with this number.
    pub fn get(&self, number: u16) -> Option<&Host> {
        self.0.get(&number)
    }

    /// Every server, in the order of their numbers.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u16, &Host)> {
        self.0.iter().map(|(number, host)| (*number, host))
    }

    fn read_line(&mut self, mut rest: &str, ended: &mut bool) -> Result<(), String> {
        loop {
            rest = rest.trim_matches(is_blank);
            if let Some(after) = rest.strip_prefix(';') {
                (rest, *ended) = (after, true);
                continue;
            }
            match rest.strip_prefix('<').and_then(|rest| rest.split_once('>')) {
                // Passing over it would lose a server that someone meant to add.
                Some(_) if *ended => {
                    return Err("this entry follows the ; that ends the list; move it up, or put # before it".into());
                }
                Some((entry, after)) => {
                    self.add(entry)?;
                    rest = after;
                }
                None if rest.is_empty() || *ended => return Ok(()),
                None => return Err(format!("{:?} is not an entry; {SPELLING}", excerpt(rest))),
            }
        }
    }

    fn add(&mut self, entry: &str) -> Result<(), String> {
        let parts: Vec<&str> = entry.split('/').map(|part| part.trim_matches(is_blank)).collect();
        let (address, number, pathway) = match parts[..] {
            [address, number] => (address, number, None),
            [address, number, monitor, server] if !monitor.is_empty() && !server.is_empty() => {
                (address, number, Some((monitor.to_ascii_uppercase(), server.to_ascii_uppercase())))
            }
            _ => return Err(format!("{:?} is not an entry; {SPELLING}", excerpt(entry))),
        };
        let number = decimal(number).ok_or_else(|| format!("{:?} is not a number from 000 to 999", excerpt(number)))?;
        let address = read_address(address)
            .ok_or_else(|| format!("{:?} is neither an IP address nor a host's name", excerpt(address)))?;
        let host = Host { address, pathway };
        match self.0.insert(number, host.clone()) {
            Some(earlier) if earlier != host => {
                Err(format!("{number:03} is already the number of {}; give each server its own", earlier.address))
            }
            _ => Ok(()),
        }
    }
}

const SPELLING: &str = "write <ADDRESS/NUMBER> or <ADDRESS/NUMBER/MONITOR/SERVER>, and # before a comment";

/// Text that was pasted from a document brings zero-width spaces along.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{200B}'
}

fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(60)]
}

/// One to three digits.
fn decimal(text: &str) -> Option<u16> {
    (text.len() <= 3 && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

fn read_address(text: &str) -> Option<String> {
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        // Columns are often lined up with zeros, which the system's resolver would take for octal.
        let octets: Option<Vec<u8>> = text.split('.').map(|octet| decimal(octet)?.try_into().ok()).collect();
        return Some(Ipv4Addr::from(<[u8; 4]>::try_from(octets?).ok()?).to_string());
    }
    if let Ok(address) = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text).parse::<IpAddr>() {
        return Some(address.to_string());
    }
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
    };
    let is_name = text.len() <= 253 && text.strip_suffix('.').unwrap_or(text).split('.').all(is_label);
    is_name.then(|| text.to_ascii_lowercase())
}
