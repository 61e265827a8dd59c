//! What a simulated mid or operator can ask.

use std::fmt::Display;
use std::time::Duration;

use imip_wire::{Kind, MAX_TIMEOUT, Message, Typed};

/// What a question is about, as far as the checkers care. They do not use the product's own patterns or keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// A request for the object with this number.
    Read(u32),
    /// A request of the type `order`, which changes something.
    Order {
        /// It may be carried out twice all the same.
        idempotent: bool,
    },
    /// A clean of one object, or of everything.
    Clean(Option<u32>),
    /// An operator's command.
    Command,
}

/// A message that is owed one answer. Requests go to the deployment `vic`.
#[derive(Clone, Debug)]
pub struct Question {
    pub(crate) topic: Topic,
    pub(crate) timeout: Duration,
    pub(crate) message: Message,
    /// It carries its call's number in `traceparent`, which reaches the mid without being part of the cache key.
    pub(crate) is_traced: bool,
}

impl Question {
    /// Asks for an object.
    pub fn read(object: u32) -> Self {
        Self::new(Topic::Read(object), Message::new(Kind::Request))
            .with("type", "object")
            .with("identifier", format_args!("vic moeps Forum {object}"))
    }

    /// Asks for an object by nothing but its key, as the short cut for much-read entries requires. A mid that gets
    /// this takes it for the latest call, so no other may be made meanwhile.
    pub fn bare_read(object: u32) -> Self {
        Self { is_traced: false, ..Self::read(object) }
    }

    /// Asks for something that must not be done twice.
    pub fn order() -> Self {
        let message = Message::new(Kind::Request).with("type", "order").with("identifier", "vic");
        Self::new(Topic::Order { idempotent: false }, message).with_body(b"1 kg of flour")
    }

    /// Asks for something that may be.
    pub fn idempotent_order() -> Self {
        Self { topic: Topic::Order { idempotent: true }, ..Self::order().with("idempotent", "yes") }
    }

    /// Cleans one object.
    pub fn clean(object: u32) -> Self {
        Self::new(Topic::Clean(Some(object)), Message::new(Kind::CacheClean))
            .with("key", format_args!("Forum {object}"))
    }

    /// Cleans everything.
    pub fn clean_everything() -> Self {
        Self::new(Topic::Clean(None), Message::new(Kind::CacheClean)).with("type", "*")
    }

    /// Gives a command, such as `forget`.
    pub fn command(command: &impl Typed) -> Self {
        Self::new(Topic::Command, command.to_message())
    }

    /// Sets the timeout.
    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout, ..self.with("timeout", timeout.as_secs_f64()) }
    }

    /// Adds a field.
    pub fn with(self, key: &'static str, value: impl Display) -> Self {
        Self { message: self.message.with(key, value), ..self }
    }

    /// Replaces the body.
    pub fn with_body(self, body: &'static [u8]) -> Self {
        Self { message: self.message.with_body(body), ..self }
    }

    fn new(topic: Topic, message: Message) -> Self {
        Self { topic, timeout: MAX_TIMEOUT, message, is_traced: true }
    }
}
