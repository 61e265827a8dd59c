//! `get_or_fill`, and its turn.

use std::ffi::c_int;

use imip_client::blocking::Turn;
use imip_client::{Found, Response};

use crate::boundary::{Out, set_last_error};
use crate::handle::{Handle, PerProcess};
use crate::message::Message;
use crate::objects::{BUSY, client_of, given, status};

type TurnPointer = Option<Box<PerProcess<Turn>>>;

#[unsafe(no_mangle)]
extern "C" fn imip_get_or_fill(
    client: Option<&Handle>,
    lookup: Option<&Message>,
    response: Out<Option<Box<Message>>>,
    turn: Out<TurnPointer>,
) -> c_int {
    response.set(None);
    turn.set(None);
    let mut is_busy = false;
    let outcome = status(|| {
        given((response.is_wanted() && turn.is_wanted()).then_some(()), "place for the response or the turn")?;
        match client_of(client)?.get_or_fill(given(lookup, "lookup")?.to_lookup()?)? {
            Found::Response(found) => response.set(Some(Message::from_response(&found))),
            Found::Error(error) => error.failure().map_or(Ok(()), Err)?,
            Found::Turn(own) => turn.set(Some(Box::new(PerProcess::new(own)))),
            Found::Busy => is_busy = true,
        }
        Ok(())
    });
    if is_busy {
        set_last_error("another asker has the turn, or this client has too many");
        return BUSY;
    }
    outcome
}

#[unsafe(no_mangle)]
extern "C" fn imip_fill(turn: TurnPointer, response: Option<&Message>) -> c_int {
    status(|| {
        let turn = given(turn, "turn")?.into_inner()?;
        let response = given(response, "response")?.to_response();
        let response = response.and_then(|response| turn.check(&response).map(|()| response));
        // A response without an expiry tells the askers that wait to compute their own, all at once.
        turn.respond(response.clone().unwrap_or_else(|_| Response::default()));
        Ok(response.map(drop)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_fill_error(
    turn: TurnPointer,
    code: c_int,
    error: Option<&Message>,
    stale: Out<Option<Box<Message>>>,
) -> c_int {
    stale.set(None);
    status(|| {
        let (turn, error) = (given(turn, "turn")?.into_inner()?, given(error, "error")?.to_error(code)?);
        if let Found::Response(copy) = turn.respond_and_wait(error)? {
            stale.set(stale.is_wanted().then(|| Message::from_response(&copy)));
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_give_up(turn: TurnPointer) {
    drop(turn);
}
