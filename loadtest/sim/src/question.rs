//! What a simulated mid or operator can ask.

use std::fmt::{self, Display};
use std::time::Duration;

use imip_wire::{Fields, Kind, MAX_TIMEOUT, Message, Typed};

/// What a question is about, as far as the checkers care. They do not use the product's own patterns or keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// A `request` or `get_or_fill` for something that may be cached.
    Read(Item),
    /// A request of the type `order`, which changes something.
    Order {
        /// It may be carried out twice all the same.
        idempotent: bool,
    },
    /// A `cache_clean`.
    Clean(Scope),
    /// An `announce_clean`.
    Announce(Scope),
    /// An operator's command.
    Command,
}

/// Something that may be cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    /// The object with this number, which a mid of the deployment `vic` serves.
    Object(u32),
    /// The same, as the user with the second number sees it.
    ObjectFor(u32, u32),
    /// What the asker computes itself when it gets the turn.
    Fragment(u32),
    /// The same, but built from the object and the fragment with this number, whose tags it inherits.
    Page(u32),
}

/// A tag of an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// Every object and fragment has the one with its number.
    Row(u32),
    /// An answer has this one by chance, so it cannot be told from the request.
    Featured,
}

/// What a clean covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// All that is cached.
    Everything,
    /// An object, for every user.
    Object(u32),
    /// An object, for the user with the second number.
    ObjectFor(u32, u32),
    /// Every object, for one user.
    User(u32),
    /// The fragment and the page with this number.
    Views(u32),
    /// Every answer that has this tag.
    Tag(Tag),
    /// An object, where its answer has this tag.
    TaggedObject(u32, Tag),
}

/// A message that must get one answer.
#[derive(Clone, Debug)]
pub struct Question {
    pub(crate) topic: Topic,
    pub(crate) timeout: Duration,
    /// It is a `get_or_fill` with `wait: no`.
    pub(crate) never_waits: bool,
    /// It is a `get_or_fill` that must not get the answer of this work.
    pub(crate) replaces: Option<usize>,
    /// Its key is written with the other names of the fields, in another order.
    is_spelled_oddly: bool,
    /// All but the fields that the topic gives.
    rest: Message,
}

impl Item {
    /// Whether it is asked for with `get_or_fill`.
    pub fn is_fill(self) -> bool {
        matches!(self, Self::Fragment(_) | Self::Page(_))
    }
}

impl Scope {
    /// Whether it covers an answer for this item that has these tags.
    pub(crate) fn covers(self, item: Item, tags: &[Tag]) -> bool {
        match (self, item) {
            (Self::Everything, _) => true,
            (Self::Object(cleaned), Item::Object(number) | Item::ObjectFor(number, _))
            | (Self::User(cleaned), Item::ObjectFor(_, number))
            | (Self::Views(cleaned), Item::Fragment(number) | Item::Page(number)) => cleaned == number,
            (Self::ObjectFor(object, user), _) => item == Item::ObjectFor(object, user),
            (Self::Tag(tag), _) => tags.contains(&tag),
            (Self::TaggedObject(object, tag), _) => Self::Object(object).covers(item, tags) && tags.contains(&tag),
            _ => false,
        }
    }

    fn write(self, message: Message) -> Message {
        match self {
            Self::Everything => message.with("type", "*"),
            Self::Object(object) => message.with("key", format_args!("Forum {object}")),
            Self::ObjectFor(object, user) => message.with("key", format_args!("Forum {object} * * * u{user}")),
            Self::User(user) => message.with("type", "object").with("requester", format_args!("* * * u{user}")),
            Self::Views(number) => message.with("type", "view").with("identifier", format_args!("* * {number}")),
            Self::Tag(tag) => message.with("type", "*").with("tags", tag),
            Self::TaggedObject(object, tag) => Self::Object(object).write(message).with("tags", tag),
        }
    }
}

impl Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Row(number) => write!(f, "row:{number}"),
            Self::Featured => f.write_str("featured"),
        }
    }
}

impl Question {
    /// Asks for an item.
    pub fn get(item: Item) -> Self {
        Self::new(Topic::Read(item), Message::new(if item.is_fill() { Kind::GetOrFill } else { Kind::Request }))
    }

    /// Asks for an object.
    pub fn read(object: u32) -> Self {
        Self::get(Item::Object(object))
    }

    /// Asks for something that must not be done twice.
    pub fn order() -> Self {
        Self::new(Topic::Order { idempotent: false }, Message::new(Kind::Request)).with_body(b"1 kg of flour")
    }

    /// Asks for something that may be.
    pub fn idempotent_order() -> Self {
        Self { topic: Topic::Order { idempotent: true }, ..Self::order().with("idempotent", "yes") }
    }

    /// Cleans what the scope covers.
    pub fn clean_all(scope: Scope) -> Self {
        Self::new(Topic::Clean(scope), Message::new(Kind::CacheClean))
    }

    /// Cleans one object.
    pub fn clean(object: u32) -> Self {
        Self::clean_all(Scope::Object(object))
    }

    /// Announces a clean.
    pub fn announce(scope: Scope) -> Self {
        Self::new(Topic::Announce(scope), Message::new(Kind::AnnounceClean))
    }

    /// Gives a command, such as `forget`.
    pub fn command(command: &impl Typed) -> Self {
        Self::new(Topic::Command, command.to_message())
    }

    /// Sets the timeout.
    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout, ..self.with("timeout", timeout.as_secs_f64()) }
    }

    /// Has a `get_or_fill` answered `busy` while another has the turn.
    pub fn without_waiting(self) -> Self {
        Self { never_waits: true, ..self.with("wait", "no") }
    }

    /// Has a `get_or_fill` count the answer of this work as missing.
    pub fn replacing(self, work: usize) -> Self {
        Self { replaces: Some(work), ..self.with("replaces", work) }
    }

    /// Writes an object's key as the original specification may, which must make no difference.
    pub fn spelled_oddly(self) -> Self {
        Self { is_spelled_oddly: true, ..self }
    }

    /// Adds a field.
    pub fn with(self, key: &'static str, value: impl Display) -> Self {
        Self { rest: self.rest.with(key, value), ..self }
    }

    /// Replaces the body.
    pub fn with_body(self, body: &'static [u8]) -> Self {
        Self { rest: self.rest.with_body(body), ..self }
    }

    /// The message, as a mid of this deployment writes it.
    pub(crate) fn into_message(self, deployment: &str) -> Message {
        let start = Message::new(self.rest.kind.clone());
        let object = |number| match self.is_spelled_oddly {
            true => start.clone().with("object_dcmi", format_args!("vic  moeps Forum {number}")).with("type", "object"),
            false => start.clone().with("type", "object").with("identifier", format_args!("vic moeps Forum {number}")),
        };
        let view = |name, number| {
            start.clone().with("type", "view").with("identifier", format_args!("{deployment} {name} {number}"))
        };
        let key = match self.topic {
            Topic::Read(Item::Object(number)) => object(number),
            Topic::Read(Item::ObjectFor(number, user)) => {
                object(number).with("requester", format_args!("{deployment} acme staff u{user}"))
            }
            Topic::Read(Item::Fragment(number)) => view("fragment", number),
            Topic::Read(Item::Page(number)) => view("page", number),
            Topic::Order { .. } => start.with("type", "order").with("identifier", "vic"),
            Topic::Clean(scope) | Topic::Announce(scope) => scope.write(start),
            Topic::Command => return self.rest,
        };
        Message { fields: Fields::from_lines(&[key.fields.as_str(), self.rest.fields.as_str()].concat()), ..self.rest }
    }

    fn new(topic: Topic, rest: Message) -> Self {
        Self { topic, timeout: MAX_TIMEOUT, never_waits: false, replaces: None, is_spelled_oddly: false, rest }
    }
}
