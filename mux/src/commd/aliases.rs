//! The names of hosts, and the file that gives one host several.

use std::collections::BTreeMap;

use imip_wire::text::{self, NotText};
use imip_wire::{Code, Failure, InvalidName, Name, ServerId};

const MAX_NAMES_PER_HOST: usize = 64;

/// The contents of an aliases file. Each line has a host's main name and then its aliases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Aliases {
    /// Each main name's aliases, in the file's order.
    aliases: BTreeMap<ServerId, Vec<ServerId>>,
    /// Each alias's main name.
    main_names: BTreeMap<ServerId, ServerId>,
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
        alias: ServerId,
        /// The main name that it had.
        earlier: ServerId,
        /// The main name that this line would give it.
        later: ServerId,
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
    /// name from an earlier line adds to that host.
    pub fn parse(bytes: &[u8], deployment: &Name) -> Result<Self, AliasesError> {
        let mut aliases = Self::default();
        for (line, text) in (1..).zip(text::decode(bytes)?.lines()) {
            let before_comment = text.split('#').next().unwrap_or("");
            // A spreadsheet puts its cells in quotes.
            let words = before_comment.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '"'));
            let names = words.filter(|word| !word.is_empty()).map(|word| qualify(word, deployment));
            let names: Vec<ServerId> =
                names.collect::<Result<_, _>>().map_err(|source| AliasesError::Spelling { line, source })?;
            if let Some((first, others)) = names.split_first() {
                let main = aliases.main_name(first).clone();
                aliases.aliases.entry(main.clone()).or_default();
                others.iter().try_for_each(|alias| aliases.add(line, &main, alias))?;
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

    /// `None` if the file does not have this main name.
    pub(super) fn of(&self, main: &ServerId) -> Option<&[ServerId]> {
        self.aliases.get(main).map(Vec::as_slice)
    }

    fn add(&mut self, line: usize, main: &ServerId, alias: &ServerId) -> Result<(), AliasesError> {
        match self.main_name(alias) {
            same if same == main => return Ok(()),
            earlier if earlier != alias => {
                let (alias, earlier, later) = (alias.clone(), earlier.clone(), main.clone());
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
}

/// `SERVER` or `DEPLOYMENT/SERVER`, in full and in lower case.
fn qualify(word: &str, deployment: &Name) -> Result<ServerId, InvalidName> {
    let (deployment, server) = word.split_once('/').unwrap_or((deployment.as_str(), word));
    Ok(in_lower_case(&ServerId { deployment: deployment.parse()?, server: server.parse()? }))
}

fn in_lower_case(id: &ServerId) -> ServerId {
    // A few letters grow or gain a mark in lower case. A name that would then be invalid stays as it is.
    let lower = |name: &Name| name.as_str().to_lowercase().parse().unwrap_or_else(|_| name.clone());
    ServerId { deployment: lower(&id.deployment), server: lower(&id.server) }
}

/// Turns whatever a host is called into its main name.
pub(super) struct Hosts {
    /// The name in our certificate, in lower case.
    own: ServerId,
    pub(super) aliases: Aliases,
}

impl Hosts {
    pub(super) fn new(own: &ServerId, aliases: Aliases) -> Self {
        Self { own: in_lower_case(own), aliases }
    }

    /// The main name of the host whose certificate has this one.
    pub(super) fn main_name_of(&self, server: &ServerId) -> ServerId {
        self.aliases.main_name(&in_lower_case(server)).clone()
    }

    /// The main name of this host.
    pub(super) fn own(&self) -> &ServerId {
        self.aliases.main_name(&self.own)
    }

    /// The main name of the host that is called so. No name and `localhost` mean this one.
    pub(super) fn resolve(&self, called: Option<&str>) -> Result<ServerId, Failure> {
        let Some(called) = called.filter(|it| !it.is_empty() && !it.eq_ignore_ascii_case("localhost")) else {
            return Ok(self.own().clone());
        };
        let name = qualify(called, &self.own.deployment)
            .map_err(|why| Code::NO_DESTINATION.because(format!("a host is SERVER or DEPLOYMENT/SERVER, but {why}")))?;
        Ok(self.aliases.main_name(&name).clone())
    }
}
