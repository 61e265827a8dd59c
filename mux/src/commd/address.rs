//! Who a message is from, and who it is for.

use std::fmt;
use std::str::FromStr;

use imip_wire::typed::Spelled;
use imip_wire::{Name, ServerId};

/// A commproc's address within its host: `name:id`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Label {
    pub(super) name: Name,
    pub(super) id: u16,
}

/// A [`Label`] with wildcards. Written `*:0` when it matches everyone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LabelPattern {
    pub(super) name: Option<Name>,
    /// 0 is any.
    pub(super) id: u16,
}

/// The senders that a receiver wants to hear from.
#[derive(Clone, Debug)]
pub(super) struct Filter {
    /// A main name.
    pub(super) host: Option<ServerId>,
    /// This host's main name, if `host` is the machine's name and so may turn out to mean this host.
    pub(super) or_host: Option<ServerId>,
    pub(super) pattern: LabelPattern,
}

impl LabelPattern {
    pub(super) fn new(name: Option<Name>, id: Option<u16>) -> Self {
        Self { name, id: id.unwrap_or(0) }
    }

    pub(super) fn matches(&self, label: &Label) -> bool {
        self.name.as_ref().is_none_or(|name| *name == label.name) && (self.id == 0 || self.id == label.id)
    }
}

impl Filter {
    pub(super) fn matches(&self, host: &ServerId, label: &Label) -> bool {
        (self.host.as_ref().is_none_or(|wanted| wanted == host) || self.or_host.as_ref() == Some(host))
            && self.pattern.matches(label)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.id)
    }
}

impl fmt::Display for LabelPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name.as_ref().map_or("*", Name::as_str), self.id)
    }
}

const SPELLING: &str = "expected NAME:ID";

impl FromStr for LabelPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, id) = text.split_once(':').ok_or(SPELLING)?;
        let name = (name != "*").then(|| name.parse()).transpose().map_err(|_| SPELLING)?;
        Ok(Self { name, id: id.parse().map_err(|_| SPELLING)? })
    }
}

impl FromStr for Label {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let LabelPattern { name, id } = text.parse()?;
        Ok(Self { name: name.ok_or(SPELLING)?, id })
    }
}

impl Spelled for Label {}
impl Spelled for LabelPattern {}
