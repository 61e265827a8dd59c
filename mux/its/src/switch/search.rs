//! Finding a server for a client.
//!
//! The first question brings the client's message along, so that it costs no trip of its own, and is never repeated.
//! If no server is free, the client waits with questions that bring nothing: one here, and one that the mux passes
//! round the deployment. The first server to answer gets the message, and any other is let go.

use imip_client::Code;
use imip_client::its::ReplyCode;
use imip_wire::Instant;

use super::event::{QuestionTag, SocketId};
use super::socket::MessageCounts;
use super::{Search, Switch, Work};
use crate::channel::RETRY_PAUSE;
use crate::frame::{Fault, Frame};
use crate::protocol::{Ending, Piece, Question, Segment, SessionId};

impl Switch {
    pub(super) fn start_search(&mut self, id: SocketId, first: Frame) {
        let (session, function) = (self.new_session_number(), first.function());
        self.update_socket(id, |socket| {
            (socket.session, socket.counts) = (Some(session), MessageCounts { read: 1, written: 0 });
        });
        let search =
            Search { socket: id, first: first.clone(), since: self.now.wall, give_up_at: None, ask_at: Instant::NEVER };
        self.searches.insert(session, search);
        let (tag, open) = (QuestionTag::Open { session }, Question::Open { from: self.end(session), first });
        if !self.can_tie() {
            self.fail_search(session, ReplyCode::TooManySockets);
        } else if self.free_server(function).is_some() {
            self.work.push_back(Work::Asked(tag, open));
        } else if self.pool.has(function) {
            self.not_opened(session, None);
        } else {
            self.ask(tag, open);
        }
    }

    pub(super) fn not_opened(&mut self, session: SessionId, error: Option<Code>) {
        match (error, self.searches.get_mut(&session)) {
            // Code 7 can replace an answer that found no room on its way back, so a server may have the message.
            (Some(Code::LOST | Code::OVERLOADED), _) => self.fail_search(session, ReplyCode::UndefinedState),
            (Some(Code::TOO_LARGE), _) => self.fail_search(session, ReplyCode::BufferTooSmall),
            (Some(_), _) => self.fail_search(session, ReplyCode::NoServer),
            (None, Some(search)) => {
                (search.give_up_at, search.ask_at) = (Some(self.now.mono + self.config.wait_timeout), Instant::ZERO);
                self.review_search(session);
                self.work
                    .extend(self.wait_question(session).map(|wait| Work::Asked(QuestionTag::Wait { session }, wait)));
            }
            (None, None) => {}
        }
    }

    pub(super) fn wait_ended(&mut self, session: SessionId, error: Option<Code>) {
        let Some(search) = self.searches.get_mut(&session) else { return };
        if error == Some(Code::NO_DESTINATION) && !self.pool.has(search.first.function()) {
            return self.fail_search(session, ReplyCode::NoServer);
        }
        search.ask_at = self.now.mono + RETRY_PAUSE;
        self.review_search(session);
    }

    /// A server has answered. It already has the first message if `has_first`.
    pub(super) fn found(&mut self, session: SessionId, has_first: bool, segment: Segment) {
        let Some(search) = self.end_search(session) else {
            // The client no longer needs this server, so release it. If this is lost, its next heartbeat is
            // answered "unknown".
            let piece = Some((0, Piece::Last(Ending::Left)));
            let (to, segment) = (segment.from, Segment { from: self.end(session), received: 0, taken: 0, piece });
            return self.ask(
                QuestionTag::Segment { session: SessionId::default(), piece: None },
                Question::Segment { to, segment },
            );
        };
        let now = self.now.mono;
        let channel = self.open_session(session, search.socket, segment.from.clone());
        channel.receive(segment, now);
        if !has_first {
            channel.send(search.first);
        }
        self.work.extend([Work::Session(session), Work::Socket(search.socket)]);
    }

    pub(super) fn end_search(&mut self, session: SessionId) -> Option<Search> {
        let search = self.searches.remove(&session)?;
        if search.give_up_at.is_some() {
            self.pool.withdraw(&self.end(session));
        }
        Some(search)
    }

    pub(super) fn review_search(&mut self, session: SessionId) {
        let Some(&Search { socket, give_up_at: Some(give_up_at), ask_at, .. }) = self.searches.get(&session) else {
            return;
        };
        // A client that hangs up while it waits has given up, and its message must not be carried out later.
        if self.is_due(give_up_at) || self.sockets.get(&socket).is_none_or(|socket| socket.has_ended_input()) {
            self.fail_search(session, ReplyCode::NoServer);
        } else if self.is_due(ask_at)
            && let Some(wait) = self.wait_question(session)
        {
            self.searches.entry(session).and_modify(|search| search.ask_at = Instant::NEVER);
            self.ask(QuestionTag::Wait { session }, wait);
        }
    }

    fn wait_question(&self, session: SessionId) -> Option<Question> {
        let search = self.searches.get(&session)?;
        Some(Question::Wait { from: self.end(session), function: search.first.function(), since: search.since })
    }

    fn fail_search(&mut self, session: SessionId, code: ReplyCode) {
        if let Some(Search { socket, first, .. }) = self.end_search(session) {
            self.update_socket(socket, |socket| socket.session = None);
            self.reject(socket, Fault { code, reply: first.reply(code, b"") });
        }
    }
}
