//! The first word of a message.

use std::fmt;

macro_rules! kinds {
    ($($variant:ident = $word:literal,)*) => {
        /// A message's type.
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        pub enum Kind {
            $(#[doc = concat!("`", $word, "`")] $variant,)*
            /// A type that this version does not know.
            Unknown(Box<str>),
        }

        impl Kind {
            /// The kind that `word` names.
            pub fn from_word(word: &str) -> Self {
                match word {
                    $($word => Self::$variant,)*
                    _ => Self::Unknown(word.into()),
                }
            }

            /// The same for a word that has not been checked to be text, if it names a known kind.
            #[inline]
            pub(crate) fn from_bytes(word: &[u8]) -> Option<Self> {
                $(if word == $word.as_bytes() {
                    return Some(Self::$variant);
                })*
                None
            }

            /// The word on the wire.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)*
                    Self::Unknown(word) => word,
                }
            }
        }
    };
}

kinds! {
    Request = "request",
    Response = "response",
    Error = "error",
    Busy = "busy",
    Free = "free",
    CacheClean = "cache_clean",
    Cleaned = "cleaned",
    GetOrFill = "get_or_fill",
    Fill = "fill",
    AnnounceClean = "announce_clean",
    Announced = "announced",
    SettleClean = "settle_clean",
    Hits = "hits",

    HelloMid = "hello_mid",
    HelloMux = "hello_mux",
    HelloHub = "hello_hub",
    Welcome = "welcome",
    Offer = "offer",
    Topology = "topology",
    Reconnect = "reconnect",
    Ping = "ping",
    Pong = "pong",
    Leaving = "leaving",
    Drained = "drained",
    Goodbye = "goodbye",

    LeaseAsk = "lease_ask",
    LeaseGrant = "lease_grant",
    LeaseDenied = "lease_denied",
    LeaseRelease = "lease_release",
    CleanBegin = "clean_begin",
    CleanAck = "clean_ack",
    CleanEnd = "clean_end",
    CacheEmpty = "cache_empty",
    CaughtUp = "caught_up",
    CacheSummary = "cache_summary",

    Roster = "roster",
    Digest = "digest",
    HubRecord = "hub_record",
    AddServer = "add_server",
    UpdateServer = "update_server",
    RemoveServer = "remove_server",

    GetTopology = "get_topology",
    GetStatus = "get_status",
    MoveServer = "move_server",
    Forget = "forget",
    Trace = "trace",
    Traced = "traced",
    Done = "done",

    Enroll = "enroll",
    Enrolled = "enrolled",
    Leave = "leave",
    SendMessage = "send_message",
    ReceiveMessage = "receive_message",
    Delivery = "delivery",
    TakeMessage = "take_message",
    LastAckMessage = "last_ack_message",
    LastAck = "last_ack",
    AskCommproc = "ask_commproc",
    GetUniqueHostname = "get_unique_hostname",
    UniqueHostname = "unique_hostname",
    CommdKill = "commd_kill",
    CommdDump = "commd_dump",
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
