//! The part of a request that routing looks at.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use imip_wire::{Key, Name, ServerId};

use crate::Server;

/// commd's hosts are named without regard to case.
const CASELESS_TYPE: &str = imip_wire::commd::REQUEST_TYPE;

/// What decides where a request can go. Sorted so that the destinations of one deployment and type lie together.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination<'a> {
    /// The deployment in lower case, as the directory files it.
    pub filed_under: Cow<'a, str>,
    /// The request's type.
    pub kind: Cow<'a, str>,
    pub(crate) deployment: Cow<'a, str>,
    pub(crate) customer: Option<Cow<'a, str>>,
    pub(crate) server: Option<Cow<'a, str>>,
    /// Another hub has chosen the server, and it must be one of our own.
    pub(crate) only_here: bool,
}

impl<'a> Destination<'a> {
    /// Where a request with this key can go. `chosen` is the server of ours that another hub has picked for it.
    pub fn of(key: &'a Key, chosen: Option<&'a Name>) -> Self {
        Self {
            filed_under: lower_case(key.deployment()),
            kind: key.kind().into(),
            deployment: key.deployment().into(),
            customer: key.customer().map(Into::into),
            server: chosen.map(Name::as_str).or(key.server()).map(Into::into),
            only_here: chosen.is_some(),
        }
    }

    /// A copy that borrows nothing.
    pub fn to_static(&self) -> Destination<'static> {
        let own = |text: &Cow<'_, str>| Cow::Owned(text.to_string());
        Destination {
            filed_under: own(&self.filed_under),
            kind: own(&self.kind),
            deployment: own(&self.deployment),
            customer: self.customer.as_ref().map(own),
            server: self.server.as_ref().map(own),
            only_here: self.only_here,
        }
    }

    /// What sorts first among the destinations of this one's deployment and type.
    pub fn first_of_its_kind(&self) -> Destination<'static> {
        let (filed_under, kind) = (self.filed_under.to_string().into(), self.kind.to_string().into());
        Destination { filed_under, kind, ..Destination::default() }
    }

    /// Whether it names exactly this server.
    pub fn is_server(&self, id: &ServerId) -> bool {
        self.server.is_some() && self.may_be(id)
    }

    /// Whether a server with these customers has the one that is asked for.
    pub fn is_among(&self, customers: &BTreeSet<String>) -> bool {
        customers.is_empty() || self.customer.as_deref().is_none_or(|customer| customers.contains(customer))
    }

    pub(crate) fn may_be(&self, id: &ServerId) -> bool {
        let same = |asked: &str, name: &Name| {
            asked == name.as_str() || (self.kind == CASELESS_TYPE && lower_case(asked) == lower_case(name.as_str()))
        };
        same(&self.deployment, &id.deployment) && self.server.as_deref().is_none_or(|server| same(server, &id.server))
    }

    pub(crate) fn is_served_by(&self, id: &ServerId, server: &Server) -> bool {
        self.may_be(id) && server.serves.contains_key(&*self.kind) && self.is_among(&server.customers)
    }
}

impl fmt::Display for Destination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a mid that serves {} in {}", self.kind, self.deployment)?;
        self.server.iter().try_for_each(|server| write!(f, "/{server}"))?;
        self.customer.iter().try_for_each(|customer| write!(f, " for customer {customer:?}"))
    }
}

pub(crate) fn lower_case(text: &str) -> Cow<'_, str> {
    let is_lower = text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase());
    if is_lower { text.into() } else { text.to_lowercase().into() }
}
