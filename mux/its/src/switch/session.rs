//! Moves a session's messages between its socket and its channel.

use imip_client::Code;

use super::event::{QuestionTag, ReplyTo, SocketId};
use super::{Session, Switch, Work};
use crate::channel::Channel;
use crate::frame::Frame;
use crate::protocol::{Answer, End, Ending, Piece, Question, Segment, SessionId};

impl Switch {
    /// Whether there is room for another session. Those that outlive their sockets take room too.
    pub(super) fn can_tie(&self) -> bool {
        !self.stopping && self.sessions.len() < self.config.max_connections.saturating_mul(2)
    }

    pub(super) fn open_session(&mut self, number: SessionId, id: SocketId, peer: End) -> &mut Channel<ReplyTo> {
        let now = self.now.mono;
        self.update_socket(id, |socket| socket.active_at = now);
        let channel = Channel::new(self.end(number), peer, self.config.link_timeout, now);
        &mut self.sessions.entry(number).or_insert(Session { socket: Some(id), channel, forgotten: false }).channel
    }

    pub(super) fn leave_session(&mut self, number: SessionId, ending: Ending) {
        if let Some(session) = self.sessions.get_mut(&number) {
            session.socket = None;
            session.channel.finish(ending);
            self.work.push_back(Work::Session(number));
        }
    }

    pub(super) fn segment_asked(&mut self, reply_to: ReplyTo, number: SessionId, segment: Segment) {
        match self.sessions.get_mut(&number).filter(|session| *session.channel.peer() == segment.from) {
            Some(session) => {
                session.channel.hold(reply_to, self.now.mono);
                session.channel.receive(segment, self.now.mono);
                self.work.push_back(Work::Session(number));
            }
            // This segment has overtaken the answer to the search, so the sender must repeat it.
            None if self.searches.contains_key(&number) => self.answer(reply_to, Answer::NotNow),
            None => self.answer(reply_to, Answer::Unknown),
        }
    }

    pub(super) fn segment_answered(&mut self, number: SessionId, piece: Option<u64>, answer: Result<Answer, Code>) {
        let Some(session) = self.sessions.get_mut(&number) else { return };
        match (answer, piece) {
            (Ok(Answer::Segment(segment)), _) => session.channel.receive(segment, self.now.mono),
            (Ok(Answer::Unknown), _) => session.forgotten = true,
            (_, Some(piece)) => session.channel.failed(piece, self.now.mono),
            (_, None) => {}
        }
        self.work.push_back(Work::Session(number));
    }

    pub(super) fn advance_session(&mut self, number: SessionId) {
        let now = self.now.mono;
        if let Some(ending) = self.deliver_pieces(number) {
            return self.end_session(number, ending);
        }
        let Some(session) = self.sessions.get(&number) else { return };
        if session.channel.is_silent(now) {
            tracing::warn!(server = %session.channel.peer().instance.server, "a session ends: its other end is silent");
        }
        if session.forgotten || session.channel.is_silent(now) || session.channel.is_delivered() {
            return self.end_session(number, Ending::Cut);
        }
        let had_room = session.channel.has_room();
        while let Some(session) = self.sessions.get_mut(&number) {
            let Some((reply_to, segment)) = session.channel.poll_transmit(now) else {
                self.deadline = self.deadline.min(session.channel.deadline());
                if !had_room && session.channel.has_room() {
                    self.work.extend(session.socket.map(Work::Socket));
                }
                return;
            };
            match reply_to {
                Some(reply_to) => self.answer(reply_to, Answer::Segment(segment)),
                None => {
                    let tag = QuestionTag::Segment {
                        session: number,
                        piece: segment.piece.as_ref().map(|(number, _)| *number),
                    };
                    let to = session.channel.peer().clone();
                    self.ask(tag, Question::Segment { to, segment });
                }
            }
        }
    }

    /// Passes on what the socket has room for, and returns the ending if that was reached.
    fn deliver_pieces(&mut self, number: SessionId) -> Option<Ending> {
        loop {
            let session = self.sessions.get_mut(&number)?;
            let socket = session.socket;
            let is_congested = socket.and_then(|id| self.sockets.get(&id)).is_some_and(|socket| socket.is_congested());
            // Once the last piece is acknowledged the other end is gone, so the socket's queue takes over the rest.
            if is_congested && !session.channel.has_last() {
                return None;
            }
            match (session.channel.pop()?, socket) {
                (Piece::Last(ending), _) => return Some(ending),
                (Piece::Frames(frames), Some(id)) => {
                    frames.into_iter().for_each(|frame| self.deliver(id, frame));
                    self.work.push_back(Work::Socket(id));
                }
                (Piece::Frames(_), None) => {}
            }
        }
    }

    pub(super) fn deliver(&mut self, id: SocketId, frame: Frame) {
        if let Some(socket) = self.sockets.get_mut(&id) {
            socket.counts.written += 1;
            if let Some(server) = &mut socket.server {
                server.got_data();
            }
        }
        self.write(id, frame.bytes().clone());
    }

    /// The session is over at the other end.
    fn end_session(&mut self, number: SessionId, ending: Ending) {
        let Some(Session { socket: id, channel, .. }) = self.sessions.remove(&number) else { return };
        channel.close().for_each(|(reply_to, segment)| self.answer(reply_to, Answer::Segment(segment)));
        let Some((id, socket)) = id.and_then(|id| Some((id, self.sockets.get_mut(&id)?))) else { return };
        socket.session = None;
        let never_noticed = socket.counts.written == 0 && socket.counts.read == 0;
        match &mut socket.server {
            Some(server) if never_noticed || (ending == Ending::Left && !self.config.single_use_servers) => {
                server.client_left(self.now.mono);
                self.work.push_back(Work::Socket(id));
            }
            _ => self.close(id, ending),
        }
    }
}
