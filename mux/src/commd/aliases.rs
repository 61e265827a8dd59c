//! The names of hosts, and the file that gives one host several.

use std::collections::BTreeMap;
use std::fmt;

use imip_wire::text::{self, NotText};
use imip_wire::{InvalidName, Name, ServerId};

const MAX_NAMES_PER_HOST: usize = 64;
const MAX_DNS_NAME_BYTES: usize = 253;

/// The contents of an aliases file. Each line has a host's main name and then its aliases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Aliases {
    /// Each main name's aliases, in the file's order.
    aliases: BTreeMap<ServerId, Vec<ServerId>>,
    /// Each alias's main name.
    main_names: BTreeMap<ServerId, ServerId>,
    /// For each alias that is too long for a server, another name of its host.
    long_aliases: BTreeMap<String, ServerId>,
}

/// Why an aliases file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AliasesError {
    /// Its bytes are not text.
    #[error(transparent)]
    NotText(#[from] NotText),
    /// A word cannot be a host's name.
    #[error("line {line}: {source}")]
    Spelling {
        /// Counted from 1.
        line: usize,
        /// What is wrong with the word.
        source: InvalidName,
    },
    /// One alias is given to two hosts.
    #[error("line {line}: {alias} already stands for {earlier}, so it cannot for {later}; take it off one line")]
    Ambiguous {
        /// Counted from 1.
        line: usize,
        /// The alias.
        alias: String,
        /// The main name that it had.
        earlier: ServerId,
        /// The main name that this line would give it.
        later: ServerId,
    },
    /// A host has no name that its certificate could hold.
    #[error("line {line}: every name here is over 64 characters; add the name that the host's mux has")]
    NoServerName {
        /// Counted from 1.
        line: usize,
    },
    /// One host has too many names, as when the line ends were lost.
    #[error("line {line}: a host may have {MAX_NAMES_PER_HOST} names at most; give each host a line of its own")]
    TooManyNames {
        /// Counted from 1.
        line: usize,
    },
}

impl Aliases {
    /// Reads a file in which a name without a slash is a server of `deployment`.
    ///
    /// Names are separated by spaces, tabs, commas or semicolons, and `#` starts a comment. A line that starts with a
    /// name from an earlier line adds to that host. A main name has at most 64 bytes, so it is the first name that short.
    pub fn parse(bytes: &[u8], deployment: &Name) -> Result<Self, AliasesError> {
        let mut aliases = Self::default();
        for (line, text) in (1..).zip(text::decode(bytes)?.lines()) {
            let before_comment = text.split('#').next().unwrap_or("");
            // A spreadsheet puts its cells in quotes.
            let words = before_comment.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '"'));
            let names = words.filter(|word| !word.is_empty()).map(|word| HostName::parse(word, deployment));
            let names: Vec<HostName> =
                names.collect::<Result<_, _>>().map_err(|source| AliasesError::Spelling { line, source })?;
            if !names.is_empty() {
                let main = names.iter().find_map(|name| aliases.resolve(name)).cloned();
                let main = main.ok_or(AliasesError::NoServerName { line })?;
                aliases.aliases.entry(main.clone()).or_default();
                names.into_iter().try_for_each(|name| match name {
                    HostName::Server(alias) => aliases.add(line, &main, &alias),
                    HostName::Long(alias) => aliases.add_long(line, &main, alias),
                })?;
            }
        }
        Ok(aliases)
    }

    /// Each host's main name and aliases, all in lower case.
    pub fn hosts(&self) -> impl Iterator<Item = (&ServerId, &[ServerId])> {
        self.aliases.iter().map(|(main, aliases)| (main, aliases.as_slice()))
    }

    /// The main name for a name in lower case, which is that name itself unless it is an alias.
    pub fn main_name<'a>(&'a self, name: &'a ServerId) -> &'a ServerId {
        self.main_names.get(name).unwrap_or(name)
    }

    /// The main name for any name. `None` for a long one that the file does not have.
    pub(super) fn resolve<'a>(&'a self, name: &'a HostName) -> Option<&'a ServerId> {
        match name {
            HostName::Server(name) => Some(self.main_name(name)),
            HostName::Long(name) => self.long_aliases.get(name).map(|name| self.main_name(name)),
        }
    }

    /// Each alias that is too long for a server, with its main name.
    pub(super) fn long_aliases(&self) -> impl Iterator<Item = (&str, &ServerId)> {
        self.long_aliases.iter().map(|(alias, name)| (alias.as_str(), self.main_name(name)))
    }

    /// `None` if the file does not have this main name.
    pub(super) fn of(&self, main: &ServerId) -> Option<&[ServerId]> {
        self.aliases.get(main).map(Vec::as_slice)
    }

    fn add(&mut self, line: usize, main: &ServerId, alias: &ServerId) -> Result<(), AliasesError> {
        match self.main_name(alias) {
            same if same == main => return Ok(()),
            earlier if earlier != alias => {
                let (alias, earlier, later) = (alias.to_string(), earlier.clone(), main.clone());
                return Err(AliasesError::Ambiguous { line, alias, earlier, later });
            }
            _ => {}
        }
        // If it was a main name until now, it brings its own aliases along.
        let brought = self.aliases.remove(alias).unwrap_or_default();
        let all = self.aliases.entry(main.clone()).or_default();
        for name in std::iter::once(alias.clone()).chain(brought) {
            self.main_names.insert(name.clone(), main.clone());
            all.push(name);
        }
        if all.len() < MAX_NAMES_PER_HOST { Ok(()) } else { Err(AliasesError::TooManyNames { line }) }
    }

    fn add_long(&mut self, line: usize, main: &ServerId, alias: String) -> Result<(), AliasesError> {
        match self.long_aliases.insert(alias.clone(), main.clone()).map(|earlier| self.main_name(&earlier).clone()) {
            Some(earlier) if earlier != *main => {
                Err(AliasesError::Ambiguous { line, alias, earlier, later: main.clone() })
            }
            _ => Ok(()),
        }
    }
}

/// What a host may be called, in lower case.
pub(super) enum HostName {
    Server(ServerId),
    /// A DNS name that is too long for a server, and so can only be an alias.
    Long(String),
}

impl HostName {
    /// Reads `SERVER`, `DEPLOYMENT/SERVER`, or a DNS name of any length.
    pub(super) fn parse(word: &str, deployment: &Name) -> Result<Self, InvalidName> {
        let (deployment, server) = word.split_once('/').unwrap_or((deployment.as_str(), word));
        let dns_name = word.strip_suffix('.').unwrap_or(word);
        let is_dns_name =
            || dns_name.len() <= MAX_DNS_NAME_BYTES && dns_name.split('.').all(|label| label.parse::<Name>().is_ok());
        match (deployment.parse()?, server.parse()) {
            (_, Err(_)) if is_dns_name() => Ok(Self::Long(dns_name.to_lowercase())),
            (deployment, server) => Ok(Self::Server(in_lower_case(&ServerId { deployment, server: server? }))),
        }
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(name) => name.fmt(f),
            Self::Long(name) => name.fmt(f),
        }
    }
}

pub(super) fn in_lower_case(id: &ServerId) -> ServerId {
    // A few letters grow or gain a mark in lower case. A name that would then be invalid stays as it is.
    let lower = |name: &Name| name.as_str().to_lowercase().parse().unwrap_or_else(|_| name.clone());
    ServerId { deployment: lower(&id.deployment), server: lower(&id.server) }
}
