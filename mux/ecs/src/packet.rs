//! What one node says to another: messages or one meta-message, before signing and encryption.
//!
//! A packet is the body of a request of type `ecs:MARK:RECEIVER`, with the field `subject: MARK:SENDER:FIRST-LAST`, or
//! `MARK:SENDER` for a meta-message. It starts with `item=value` lines: `msg_type`, `version`, `mark`, `sender`,
//! `receiver` and `nonce`. Once its effect is on disk, it is answered with a READY that repeats the nonce.
//!
//! | `msg_type` | what follows |
//! |---|---|
//! | `MESSAGES` | An empty line, then for each part `SEQ_NUM ID PREV LENGTH INDEX CHECKSUM`, an LF and its bytes |
//! | `READY` | `last_rcv_num` (or `last_recv_num`), `last_rcv_link`, `last_sent_num`, `last_ack_num`; see [`Ready`] |
//! | `RE_SEND` | `seq_num`: numbers and ranges |
//! | `MSG_ACK` | `seq_num` |
//! | `RE_SYNC` | `last_rcv_num` |
//! | `SKIP` | `last_rcv_num`, `seq_num` and `link` |

use std::fmt::{Display, Write};
use std::str::FromStr;

use bytes::Bytes;

use crate::error::{Error, Result, excerpt, fail};
use crate::id::{Link, MessageId, Nonce};
use crate::message::{Label, MAX_MESSAGE_BYTES, MAX_SEQ, Part, Position, Span};
use crate::name::{Mark, NodeName};

/// No packet is larger, sealed or not.
pub(crate) const MAX_PACKET_BYTES: usize = 2 << 20;
/// The most ranges in one RE_SEND.
pub(crate) const MAX_SPANS: usize = 64;
const MAX_HEADER_LINES: usize = 64;
const VERSION: u32 = 1;

/// A packet's content, its sender and its receiver. A signature covers all of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub mark: Mark,
    pub sender: NodeName,
    pub receiver: NodeName,
    /// Chosen by the node that asks and repeated in the answer, so that no old answer passes for a new one.
    pub nonce: Nonce,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Messages(Vec<Part>),
    /// Also the answer to every packet.
    Ready(Ready),
    ReSend(Vec<Span>),
    MsgAck(u64),
    /// Asks the partner to give up what it no longer holds after this number.
    ReSync(u64),
    /// Tells a partner that stands at `from` that the messages up to `to` are given up.
    Skip {
        from: u64,
        to: Position,
    },
}

/// A node's sequence numbers for its partner, with optional questions and answers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ready {
    pub received: Position,
    pub last_sent: u64,
    pub acknowledged: u64,
    /// Messages that the partner waits for and this node no longer holds.
    pub gone: Option<Span>,
    /// Asks for the partner's link at this number.
    pub ask_link: Option<u64>,
    /// Asks how many parts of this message the partner holds.
    pub ask_parts: Option<MessageId>,
    /// The answer to `ask_link`, if it is still known.
    pub link: Option<Link>,
    /// The answer to `ask_parts`.
    pub parts: Option<u32>,
}

impl Content {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Messages(_) => "MESSAGES",
            Self::Ready(_) => "READY",
            Self::ReSend(_) => "RE_SEND",
            Self::MsgAck(_) => "MSG_ACK",
            Self::ReSync(_) => "RE_SYNC",
            Self::Skip { .. } => "SKIP",
        }
    }

    /// The first and last message of which it carries a part; `None` for a meta-message.
    pub(crate) fn span(&self) -> Option<Span> {
        let Self::Messages(parts) = self else { return None };
        Some(Span { first: parts.first()?.label.seq, last: parts.last()?.label.seq })
    }
}

impl Packet {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut header = Header(String::new());
        header.put("msg_type", self.content.kind()).put("version", VERSION).put("mark", &self.mark);
        header.put("sender", &self.sender).put("receiver", &self.receiver).put("nonce", self.nonce);
        match &self.content {
            Content::Messages(parts) => return encode_parts(header.0, parts),
            Content::Ready(ready) => header
                .put("last_rcv_num", ready.received.seq)
                .put("last_rcv_link", ready.received.link)
                .put("last_sent_num", ready.last_sent)
                .put("last_ack_num", ready.acknowledged)
                .put_any("gone", ready.gone)
                .put_any("ask_link", ready.ask_link)
                .put_any("ask_parts", ready.ask_parts)
                .put_any("link", ready.link)
                .put_any("parts", ready.parts),
            Content::ReSend(spans) => header.put("seq_num", Span::list(spans)),
            Content::MsgAck(seq) => header.put("seq_num", seq),
            Content::ReSync(seq) => header.put("last_rcv_num", seq),
            Content::Skip { from, to } => header.put("last_rcv_num", from).put("seq_num", to.seq).put("link", to.link),
        };
        header.0.into_bytes()
    }

    pub(crate) fn decode(mut bytes: Bytes) -> Result<Self> {
        let items = Items::pop(&mut bytes)?;
        if let Some(version) = items.any::<u32>("version")?.filter(|version| *version != VERSION) {
            fail!("the packet has version {version}, and this node reads version {VERSION}; upgrade the older node");
        }
        let content = match items.one::<String>("msg_type")?.as_str() {
            "MESSAGES" => Content::Messages(decode_parts(bytes)?),
            "READY" => Content::Ready(Ready {
                received: Position {
                    seq: items.seq("last_rcv_num")?,
                    link: items.any("last_rcv_link")?.unwrap_or(Link::ANY),
                },
                last_sent: items.seq("last_sent_num")?,
                acknowledged: items.any_seq("last_ack_num")?.unwrap_or(0),
                gone: items.any("gone")?,
                ask_link: items.any_seq("ask_link")?,
                ask_parts: items.any("ask_parts")?,
                link: items.any("link")?,
                parts: items.any("parts")?,
            }),
            "RE_SEND" => Content::ReSend(Span::parse_list(&items.one::<String>("seq_num")?).map_err(Error::new)?),
            "MSG_ACK" => Content::MsgAck(items.seq("seq_num")?),
            "RE_SYNC" => Content::ReSync(items.seq("last_rcv_num")?),
            "SKIP" => Content::Skip {
                from: items.seq("last_rcv_num")?,
                to: Position { seq: items.seq("seq_num")?, link: items.one("link")? },
            },
            other => fail!("unknown msg_type {:?}", excerpt(other)),
        };
        Ok(Self {
            mark: items.one("mark")?,
            sender: items.one("sender")?,
            receiver: items.one("receiver")?,
            nonce: items.any("nonce")?.unwrap_or_default(),
            content,
        })
    }
}

/// Decodes any bytes as a packet, for the fuzzer. Returns whether the packet reads the same once it is encoded again.
#[doc(hidden)]
pub fn packet_round_trips(bytes: &[u8]) -> Result<bool> {
    let packet = Packet::decode(Bytes::copy_from_slice(bytes))?;
    Ok(Packet::decode(packet.encode().into()) == Ok(packet))
}

struct Header(String);

impl Header {
    fn put(&mut self, item: &str, value: impl Display) -> &mut Self {
        // Writing to a `String` cannot fail.
        let _ = writeln!(self.0, "{item}={value}");
        self
    }

    fn put_any(&mut self, item: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.put(item, value),
            None => self,
        }
    }
}

struct Items(Vec<(String, String)>);

impl Items {
    /// Takes the lines up to the first empty one.
    fn pop(bytes: &mut Bytes) -> Result<Self> {
        let mut items = Vec::new();
        for _ in 0..MAX_HEADER_LINES {
            let line = pop_line(bytes)?;
            match line.split_once('=') {
                _ if line.is_empty() => return Ok(Self(items)),
                _ if line.starts_with('#') => {}
                // EMDIS ECS spells this item both ways.
                Some((item, value)) if item.trim() == "last_recv_num" => {
                    items.push(("last_rcv_num".to_owned(), value.trim().to_owned()));
                }
                Some((item, value)) => items.push((item.trim().to_owned(), value.trim().to_owned())),
                None => fail!("expected item=value, not {:?}", excerpt(&line)),
            }
        }
        fail!("the packet has more than {MAX_HEADER_LINES} items")
    }

    fn any<T: FromStr<Err: Display>>(&self, item: &str) -> Result<Option<T>> {
        let Some((_, value)) = self.0.iter().find(|(candidate, _)| candidate == item) else { return Ok(None) };
        value.parse().map(Some).map_err(|error| Error::new(format!("{item} cannot be {:?}: {error}", excerpt(value))))
    }

    fn one<T: FromStr<Err: Display>>(&self, item: &str) -> Result<T> {
        self.any(item)?.ok_or_else(|| Error::new(format!("the packet lacks {item}")))
    }

    fn any_seq(&self, item: &str) -> Result<Option<u64>> {
        match self.any(item)? {
            Some(seq) if seq > MAX_SEQ => fail!("{item} is too high for a sequence number"),
            seq => Ok(seq),
        }
    }

    fn seq(&self, item: &str) -> Result<u64> {
        self.any_seq(item)?.map_or_else(|| self.one(item), Ok)
    }
}

fn pop_line(bytes: &mut Bytes) -> Result<String> {
    let end = bytes.iter().position(|byte| *byte == b'\n').map_or(bytes.len(), |at| at + 1);
    match str::from_utf8(&bytes.split_to(end)) {
        Ok(line) => Ok(line.trim().to_owned()),
        Err(_) => fail!("the packet has bytes where a line of text belongs"),
    }
}

fn encode_parts(header: String, parts: &[Part]) -> Vec<u8> {
    let mut out = header.into_bytes();
    out.reserve(parts.iter().map(|part| part.data.len() + 80).sum());
    out.push(b'\n');
    for Part { label: Label { seq, id, prev, length }, index, checksum, data } in parts {
        out.extend_from_slice(format!("{seq} {id} {prev} {length} {index} {checksum:08x}\n").as_bytes());
        out.extend_from_slice(data);
    }
    out
}

fn decode_parts(mut bytes: Bytes) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    while !bytes.is_empty() {
        let line = pop_line(&mut bytes)?;
        let Some((label, index, checksum)) = read_part_line(&line) else {
            fail!("expected SEQ_NUM ID PREV LENGTH INDEX CHECKSUM, not {:?}", excerpt(&line));
        };
        let part = Part { label, index, checksum, data: bytes.split_to(label.part_length(index).min(bytes.len())) };
        if !part.is_intact() {
            fail!("message {} was damaged on the way", label.seq);
        }
        parts.push(part);
    }
    Ok(parts)
}

fn read_part_line(line: &str) -> Option<(Label, u32, u32)> {
    let mut words = line.split(' ');
    let label = Label {
        seq: words.next()?.parse().ok().filter(|seq| (1..=MAX_SEQ).contains(seq))?,
        id: words.next()?.parse().ok()?,
        prev: words.next()?.parse().ok()?,
        length: words.next()?.parse().ok().filter(|length| *length <= MAX_MESSAGE_BYTES)?,
    };
    let index = words.next()?.parse().ok().filter(|index| *index < label.parts())?;
    Some((label, index, u32::from_str_radix(words.next()?, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::checksum;

    fn packet(content: Content) -> Packet {
        let (sender, receiver) = ("AA".parse().unwrap(), "BB".parse().unwrap());
        Packet { mark: Mark::default(), sender, receiver, nonce: Nonce(7), content }
    }

    fn messages() -> Content {
        let part = |seq, data: &'static [u8]| Part {
            label: Label { seq, id: MessageId(seq), prev: Link(9), length: data.len() as u64 },
            index: 0,
            checksum: checksum(MessageId(seq), 0, data),
            data: data.into(),
        };
        Content::Messages(vec![part(1, b"\n\n\xff\0 1 2 3\r\n"), part(2, b""), part(3, b"x")])
    }

    #[test]
    fn every_kind_reads_back() {
        let to = Position { seq: 9, link: Link(3) };
        let ready = Ready { received: to, gone: Some(Span::only(4)), parts: Some(2), ..Ready::default() };
        let spans = Span::parse_list("3,5-9").unwrap();
        let metas = [Content::Ready(ready), Content::ReSend(spans), Content::MsgAck(4), Content::ReSync(2)];
        for content in metas.into_iter().chain([Content::Skip { from: 2, to }, messages()]) {
            let packet = packet(content);
            assert_eq!(Packet::decode(packet.encode().into()), Ok(packet));
        }
    }

    #[test]
    fn ready_is_read_in_both_spellings_with_comments_and_padding() {
        for item in ["last_rcv_num", "last_recv_num"] {
            let text = format!(
                "msg_type=READY\r\n{item} = 69425\r\nlast_sent_num=190934\r\n# alive\r\nmark=M\r\nsender=A\r\nreceiver=B"
            );
            let Content::Ready(ready) = Packet::decode(text.into()).unwrap().content else { panic!("not READY") };
            assert_eq!((ready.received.seq, ready.last_sent), (69425, 190934));
        }
    }

    #[test]
    fn no_changed_byte_alters_a_message_unnoticed() {
        let whole = packet(messages()).encode();
        let Content::Messages(sent) = messages() else { panic!("not messages") };
        for at in 0..whole.len() {
            for byte in [0, b'\n', b'9', 0xFF] {
                let mut changed = whole.clone();
                changed[at] = byte;
                assert_ne!(packet_round_trips(&changed), Ok(false));
                if let Ok(Packet { content: Content::Messages(parts), .. }) = Packet::decode(changed.into()) {
                    assert!(parts.iter().zip(&sent).all(|(got, sent)| got.data == sent.data));
                }
            }
        }
    }
}
