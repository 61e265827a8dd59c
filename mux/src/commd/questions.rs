//! The table of questions about hosts and commprocs that wait for another host or for the aliases file.

use std::collections::BTreeMap;

use imip_wire::machine::ReplyTo;

use super::address::LabelPattern;
use super::ids::{ChannelId, QuestionId};

/// Identifies one request to read the aliases file. A read that was made for a later request satisfies earlier ones too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct AliasesTicket(u64);

pub(super) struct Question {
    pub(super) reply_to: ReplyTo,
    pub(super) host: Option<String>,
    /// The commproc that it asks about. With none, it asks for the host's main name.
    pub(super) pattern: Option<LabelPattern>,
    pub(super) place: Place,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// It waits for the aliases file.
    Parked(AliasesTicket),
    On(ChannelId),
}

#[derive(Default)]
pub(super) struct Lookups {
    pub(super) questions: BTreeMap<QuestionId, Question>,
    /// Tells the owner of the aliases file, if there is one, to read it.
    reader: Option<Box<dyn FnMut(AliasesTicket) + Send>>,
    last_ticket: AliasesTicket,
}

impl Lookups {
    pub(super) fn set_reader(&mut self, reader: Box<dyn FnMut(AliasesTicket) + Send>) {
        self.reader = Some(reader);
    }

    /// Asks for the aliases file to be read. Returns `None` if there is nobody to read it.
    pub(super) fn request_read(&mut self) -> Option<AliasesTicket> {
        let reader = self.reader.as_mut()?;
        self.last_ticket.0 += 1;
        reader(self.last_ticket);
        Some(self.last_ticket)
    }

    pub(super) fn last_read_request(&self) -> AliasesTicket {
        self.last_ticket
    }

    pub(super) fn pattern_of(&self, id: QuestionId) -> Option<LabelPattern> {
        self.questions.get(&id)?.pattern.clone()
    }
}
