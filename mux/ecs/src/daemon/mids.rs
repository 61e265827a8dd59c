//! The requests with which mids on this server send, take and acknowledge messages.

use std::time::Duration;

use imip_client::{Code, Failure, Request, Response, ServerId, ecs};
use imip_wire::Instant;
use imip_wire::typed::{Pair, Value};

use super::call::{Call, Verb};
use super::peer::{Peer, Peers};
use super::turn::Turn;
use crate::error::{Error, Result};
use crate::message::{MAX_MESSAGE_BYTES, MAX_SEQ, PART_BYTES, Span};
use crate::name::NodeName;
use crate::note::Note;
use crate::sequencer::Direction;
use crate::store::StoredMessage;

const MAX_ID_BYTES: usize = 128;
const MAX_TAKE: u64 = 4096;

/// Why a request has no response in this turn.
enum NoResponse {
    Refused(Failure),
    /// It waits for something, until this time at the most.
    Waits(Instant),
    /// The turn as a whole has failed.
    Broken(Error),
}

impl From<Failure> for NoResponse {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure)
    }
}

impl From<Error> for NoResponse {
    fn from(error: Error) -> Self {
        Self::Broken(error)
    }
}

pub(super) fn serve(turn: &mut Turn, peers: &mut Peers, calls: &mut [Call], server: Option<&ServerId>) -> Result<()> {
    // Callers are checked against this server's name. The event with that name follows at once, so the calls can wait.
    let Some(server) = server.map(ServerId::to_string) else { return Ok(()) };
    let before: Vec<u64> = peers.values().map(|peer| peer.row.counters.sent.seq).collect();
    let mut is_waiting = false;
    for call in calls.iter_mut().filter(|call| call.answer.is_none()) {
        debug_assert_ne!(call.verb, Verb::Packet, "packets are answered earlier in the turn");
        let outcome = match call.verb {
            _ if call.request.from() != Some(&server) => {
                Err(Code::FORBIDDEN.because(format!("this ECS node serves only the mids of {server}")).into())
            }
            Verb::Send => send(turn, peers, call),
            _ if turn.folder.config.msg_proc.is_some() => {
                Err(Code::FORBIDDEN.because("this node's messages go to its MSG_PROC; remove that from ecs.cfg").into())
            }
            Verb::Take => take(turn, peers, call),
            Verb::Read => read(turn, peers, &call.request),
            Verb::Ack | Verb::Packet => ack(turn, peers, &call.request),
        };
        match outcome {
            Ok(response) => {
                // A waiting message may have named this one in `after`, so run another turn at once.
                if is_waiting && call.verb == Verb::Send {
                    turn.wake_at(Instant::ZERO);
                }
                call.answer = Some(Ok(response));
            }
            Err(NoResponse::Refused(failure)) => call.answer = Some(Err(failure)),
            Err(NoResponse::Waits(until)) => {
                is_waiting |= call.verb == Verb::Send;
                turn.wake_at(until);
            }
            Err(NoResponse::Broken(error)) => return Err(error),
        }
    }
    for (peer, before) in peers.values().zip(before).filter(|(peer, before)| peer.row.counters.sent.seq > *before) {
        let span = Span { first: before + 1, last: peer.row.counters.sent.seq };
        turn.notes.push(Note::event("QUEUED", format!("{span} for {}", peer.row.name)));
    }
    Ok(())
}

fn field<T: Value>(request: &Request, key: &str) -> Result<T, Failure> {
    T::read(key, request.field(key).filter(|text| !text.is_empty()))
}

fn partner<'a>(peers: &'a mut Peers, request: &Request, key: &str) -> Result<&'a mut Peer, Failure> {
    let name: NodeName =
        field::<String>(request, key)?.parse().map_err(|error: Error| Code::MALFORMED.because(error.to_string()))?;
    let unknown = || ecs::UNKNOWN_NODE.because(format!("there is no node {name}; add it with ecstool -a"));
    peers.get_mut(&name).ok_or_else(unknown)
}

fn offset(request: &Request) -> Result<u64, Failure> {
    match field::<Option<u64>>(request, "offset")?.unwrap_or(0) {
        offset if offset % PART_BYTES as u64 == 0 => Ok(offset),
        _ => Err(Code::MALFORMED.because(format!("offset must be a multiple of {PART_BYTES}"))),
    }
}

/// The last moment at which an answer still reaches the caller with time to spare.
fn answer_by(call: &Call) -> Instant {
    call.arrived + call.request.timeout() * 4 / 5
}

fn send(turn: &mut Turn, peers: &mut Peers, call: &Call) -> Result<Response, NoResponse> {
    let (request, store) = (&call.request, turn.store);
    let (row, body) = (&mut partner(peers, request, "to")?.row, request.body());
    let (offset, has_more) = (offset(request)?, field::<bool>(request, "more")?);
    let (token, length) = (request.field("id").filter(|id| !id.is_empty()), offset.saturating_add(body.len() as u64));
    let malformed = |cause: String| Err(Code::MALFORMED.because(cause).into());
    match token {
        None if has_more || offset > 0 => return malformed("a message in pieces needs an id".to_owned()),
        Some(id) if id.len() > MAX_ID_BYTES => return malformed(format!("an id has at most {MAX_ID_BYTES} bytes")),
        _ if has_more && body.len() % PART_BYTES != 0 => {
            return malformed(format!("every piece but the last must have a multiple of {PART_BYTES} bytes"));
        }
        _ if length > MAX_MESSAGE_BYTES => return Err(Code::TOO_LARGE.because("a message has at most 1 GiB").into()),
        _ => {}
    }
    let numbered = |seq: u64| Response::new("").with_field("seq_num", seq);
    if let Some(seq) = token.map_or(Ok(None), |token| store.sent_under(&row.name, token))? {
        return Ok(numbered(seq));
    }
    if let Some(after) = field::<Option<String>>(request, "after")?
        && store.sent_under(&row.name, &after)?.is_none()
    {
        let never = || ecs::NOT_THERE.because("the message that this one is to follow has not come").into();
        return Err(if turn.now.mono < answer_by(call) { NoResponse::Waits(answer_by(call)) } else { never() });
    }
    turn.claim_space(body.len())?;
    if !has_more && length <= PART_BYTES as u64 && offset == 0 {
        return Ok(numbered(store.enqueue(row, token, body)?));
    }
    let id = store.upload(&row.name, token)?;
    store.put_piece(&row.name, id, offset, body)?;
    if has_more {
        return Ok(Response::new(""));
    }
    let lacking = || ecs::NOT_THERE.because("the pieces of this message do not add up; send it again under a new id");
    Ok(numbered(store.enqueue_pieces(row, token, id, length)?.ok_or_else(lacking)?))
}

fn take(turn: &mut Turn, peers: &mut Peers, call: &Call) -> Result<Response, NoResponse> {
    let (request, store) = (&call.request, turn.store);
    let most = field::<Option<u64>>(request, "max")?.unwrap_or(1).clamp(1, MAX_TAKE);
    let after: Vec<Pair<String, u64>> = field(request, "after")?;
    let until = field::<Option<Duration>>(request, "wait")?
        .map_or(Instant::NEVER, |wait| call.arrived + wait)
        .min(answer_by(call));
    let only = match field::<Option<String>>(request, "sender")? {
        Some(_) => Some(partner(peers, request, "sender")?.row.name.clone()),
        None => None,
    };
    let mut heads: Vec<(StoredMessage, u64, &mut Peer)> = Vec::new();
    for peer in peers.values_mut().filter(|peer| only.as_ref().is_none_or(|only| *only == peer.row.name)) {
        let mut due = peer.due(&turn.folder.config);
        // A number that this node has not reached is left over from before a restore, and must not hide anything.
        if let Some(Pair(_, seq)) =
            after.iter().find(|Pair(name, seq)| name == peer.row.name.as_str() && *seq <= due.last)
        {
            due.first = due.first.max(seq + 1);
        }
        let head = peer.next_due(turn, due)?;
        heads.extend(head.map(|head| (head, due.last, peer)));
    }
    let (mut body, mut count) = (Vec::new(), 0);
    while count < most && body.len() < PART_BYTES {
        let Some(at) = (0..heads.len()).min_by_key(|at| heads[*at].0.arrival) else { break };
        let (StoredMessage { label, .. }, last, peer) = heads.swap_remove(at);
        match store.part(&peer.row.name, Direction::In, label, 0)? {
            Ok(part) => {
                body.extend_from_slice(format!("{} {} {}\n", peer.row.name, label.seq, label.length).as_bytes());
                body.extend_from_slice(&part.data);
                count += 1;
                let next = peer.next_due(turn, Span { first: label.seq + 1, last })?;
                heads.extend(next.map(|next| (next, last, peer)));
            }
            Err(damaged) => peer.replace(turn, damaged)?,
        }
    }
    if count == 0 && turn.now.mono < until {
        return Err(NoResponse::Waits(until));
    }
    Ok(Response::new(body).with_field("count", count))
}

fn read(turn: &mut Turn, peers: &mut Peers, request: &Request) -> Result<Response, NoResponse> {
    let peer = partner(peers, request, "sender")?;
    let (seq, offset) = (field::<u64>(request, "seq_num")?.min(MAX_SEQ), offset(request)?);
    let message =
        turn.store.message(&peer.row.name, Direction::In, seq)?.filter(|_| seq <= peer.due(&turn.folder.config).last);
    let Some(StoredMessage { label, .. }) = message else { return Err(not_there(peer, seq)) };
    if offset >= label.length {
        return Ok(Response::new(""));
    }
    match turn.store.part(&peer.row.name, Direction::In, label, (offset / PART_BYTES as u64) as u32)? {
        Ok(part) => Ok(Response::new(part.data)),
        Err(damaged) => {
            peer.replace(turn, damaged)?;
            Err(ecs::NOT_THERE.because(format!("message {seq} is damaged; take it again once it is replaced")).into())
        }
    }
}

fn ack(turn: &mut Turn, peers: &mut Peers, request: &Request) -> Result<Response, NoResponse> {
    let peer = partner(peers, request, "sender")?;
    let (seq, due) = (field::<u64>(request, "seq_num")?, peer.due(&turn.folder.config));
    if seq >= due.first {
        if seq > due.last {
            return Err(not_there(peer, seq));
        }
        peer.row.counters.processed = seq;
        turn.notes.push(Note::event("PROCESSED", format!("{} from {}", Span { last: seq, ..due }, peer.row.name)));
    }
    Ok(Response::new(""))
}

fn not_there(peer: &Peer, seq: u64) -> NoResponse {
    ecs::NOT_THERE.because(format!("there is no message {seq} from {} to take", peer.row.name)).into()
}
