//! The answer of a stopping mux to what it has not begun.

use imip_wire::{Code, Message};

/// The field `not_taken` lets a client send even a request that is not safe to repeat to the next mux.
pub(crate) fn not_taken() -> Message {
    let failure = Code::OVERLOADED.because("the mux is stopping and did not take this; send it again when it is back");
    failure.to_message().with("not_taken", "yes")
}
