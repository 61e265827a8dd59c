//! Authenticates what comes from other nodes, and passes it to the sequencer.

use bytes::Bytes;
use imip_client::{Code, Failure, Request, Response, ecs};

use super::peer::{Peer, Peers};
use super::turn::Turn;
use crate::error::{Error, Result, excerpt};
use crate::id::Nonce;
use crate::message::Span;
use crate::name::NodeName;
use crate::note::Note;
use crate::packet::{Content, MAX_PACKET_BYTES, Packet};
use crate::sequencer::SendError;
use crate::store::{DeadLetter, DeadLetterBox};

/// Handles a packet that another node sent, and returns the answer.
pub(super) fn request(turn: &mut Turn, peers: &mut Peers, request: &Request) -> Result<Result<Response, Failure>> {
    let Some((sender, numbers)) = request.field("subject").and_then(read_subject) else {
        return Ok(Err(Code::MALFORMED.because("an ECS packet needs a subject: MARK:SENDER or MARK:SENDER:SEQ_NUM")));
    };
    let from = request.from().unwrap_or("nowhere");
    let Some(peer) = peers.get_mut(&sender) else {
        return keep_from_unknown_node(turn, DeadLetter::new(sender, numbers, from), request.body()).map(Err);
    };
    let Packet { nonce, content, .. } = match authenticate(turn, peer, from, request.body().clone()) {
        Ok(packet) => packet,
        Err(refusal) => return Ok(Err(refusal)),
    };
    if let Content::Messages(parts) = &content
        && let Err(refusal) = parts.iter().try_for_each(|part| turn.claim_space(part.data.len()))
    {
        return Ok(Err(refusal));
    }
    let ready = peer.step(turn, |sequencer, step| sequencer.receive(step, content))?;
    let answer = peer.seal(turn, nonce, Content::Ready(ready));
    Ok(answer
        .map(Response::new)
        .map_err(|error| Code::FORBIDDEN.because(format!("the answer cannot be signed: {error}"))))
}

/// Handles the outcome of a packet that this node sent.
pub(super) fn answer(turn: &mut Turn, peer: &mut Peer, nonce: Nonce, answer: Result<Response, Failure>) -> Result<()> {
    let name = &peer.row.name;
    let mut problem = |text: String| {
        turn.notes.push(Note::problem("REFUSED", &text));
        SendError::Failed(text)
    };
    let ready = match answer {
        Err(failure) if failure.code == ecs::UNKNOWN_NODE => Err(SendError::Unknown),
        Err(failure) if [Code::FORBIDDEN, Code::TOO_LARGE, ecs::STORE_FAILED].contains(&failure.code) => {
            Err(problem(format!("{name} does not take this node's packets: {}", failure.message)))
        }
        Err(failure) => Err(SendError::Failed(failure.message)),
        Ok(response) => {
            let ready = peer.open(turn, response.into_body()).and_then(|packet| match packet.content {
                Content::Ready(ready) if packet.nonce == nonce => Ok(ready),
                _ => Err(Error::new("it answers something else")),
            });
            ready.map_err(|error| {
                turn.notes.push(Note::problem("REFUSED", format!("an answer from {name} is refused: {error}")));
                SendError::Failed(format!("its answer is refused: {error}"))
            })
        }
    };
    peer.step(turn, |sequencer, step| sequencer.answered(step, nonce, ready))
}

/// Handles the packets that were kept from unknown nodes that have since been added.
pub(super) fn replay_unknown_nodes(turn: &mut Turn, peers: &mut Peers) -> Result<()> {
    for kept in turn.store.dead_letters(DeadLetterBox::UnknownNodes)? {
        let Some(peer) = peers.get_mut(&kept.node) else { continue };
        let body = Bytes::from(turn.store.dead_letter_body(DeadLetterBox::UnknownNodes, kept.slot)?);
        turn.store.remove_dead_letter(DeadLetterBox::UnknownNodes, kept.slot)?;
        match authenticate(turn, peer, &kept.remark, body.clone()) {
            Ok(packet) => _ = peer.step(turn, |sequencer, step| sequencer.receive(step, packet.content))?,
            Err(refusal) => {
                _ = turn.store.add_dead_letter(
                    DeadLetterBox::Trash,
                    &DeadLetter { remark: refusal.message, ..kept },
                    &body,
                )?
            }
        }
    }
    Ok(())
}

fn read_subject(subject: &str) -> Option<(NodeName, Option<Span>)> {
    let mut words = subject.splitn(3, ':').skip(1);
    Some((words.next()?.parse().ok()?, words.next().map(str::parse).transpose().ok()?))
}

fn authenticate(turn: &mut Turn, peer: &Peer, from: &str, body: Bytes) -> Result<Packet, Failure> {
    let name = &peer.row.name;
    let packet = if [&peer.row.addr, &peer.row.addr_r].into_iter().any(|address| address.to_string() == from) {
        peer.open(turn, body)
    } else {
        Err(Error::new(format!("that is not its address; if it has moved: ecstool -m {name} {}", excerpt(from))))
    };
    packet.map_err(|error| {
        let text = format!("a packet from {name} at {} is refused: {error}", excerpt(from));
        turn.notes.push(Note::problem("REFUSED", &text));
        Code::FORBIDDEN.because(text)
    })
}

/// Keeps an unknown node's messages unopened, since there is neither an address nor a key to check them against.
fn keep_from_unknown_node(turn: &mut Turn, letter: DeadLetter, body: &[u8]) -> Result<Failure> {
    let DeadLetter { node, remark: from, .. } = &letter;
    let text = format!("the unknown node {node} calls from {from}; to take its messages: ecstool -a {node} {from}");
    turn.notes.push(Note::problem("UNKNOWN_NODE", text));
    if let Err(refusal) = turn.claim_space(body.len()) {
        return Ok(refusal);
    }
    if letter.numbers.is_none() {
        turn.store.add_dead_letter(
            DeadLetterBox::Trash,
            &DeadLetter::new(node.clone(), None, &format!("unknown node at {from}")),
            body,
        )?;
    } else if body.len() > MAX_PACKET_BYTES
        || !turn.store.add_dead_letter(DeadLetterBox::UnknownNodes, &letter, body)?
    {
        return Ok(Code::OVERLOADED.because(format!("it does not know {node} yet, and has no room to keep more")));
    }
    Ok(ecs::UNKNOWN_NODE.because(format!("there is no node {node} here")))
}
