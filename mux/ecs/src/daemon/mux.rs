//! The daemon as a mid: it keeps a connection to its mux and passes requests to the engine.

use std::sync::Arc;
use std::time::Duration;

use imip_client::{Client, Error, Link, Offer, Options, Requests};
use tokio::sync::Semaphore;

use super::call::{Call, Verb};
use super::event::{Event, EventSender};
use crate::clock;
use crate::folder::Folder;

const CAPACITY: u32 = 1024;
/// With this many bytes of unanswered requests, further ones are answered `busy`, and the mux keeps them.
const MAX_UNANSWERED_BYTES: usize = 24 << 20;
/// The first connection is awaited this long before a problem is reported, since the mux may be starting too.
const FIRST_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) async fn serve(folder: Folder, engine: EventSender) {
    let types = Verb::ALL.map(|verb| verb.request_type(&folder, &folder.config.this_node));
    let (client, mut requests) = loop {
        match connect(&folder, &types).await {
            Ok(connected) => break connected,
            Err(error) => engine.post(Event::Linked(Err(error.to_string()))),
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    };
    tokio::spawn(follow_link(client, engine.clone()));
    let memory = Arc::new(Semaphore::new(MAX_UNANSWERED_BYTES));
    while let Some(incoming) = requests.next().await {
        let verb = types.iter().position(|kind| kind == incoming.kind()).map(|at| Verb::ALL[at]);
        let share = memory.clone().try_acquire_many_owned(incoming.body().len().min(MAX_UNANSWERED_BYTES) as u32);
        let (Some(verb), Ok(_memory)) = (verb, share) else {
            incoming.busy();
            continue;
        };
        let (request, responder) = incoming.into_parts();
        engine.post(Event::Called(Call {
            verb,
            request,
            responder,
            arrived: clock::now().mono,
            answer: None,
            _memory,
        }));
    }
}

async fn connect(folder: &Folder, types: &[String]) -> Result<(Client, Requests), Error> {
    let client = Options::new(&folder.config.mux_socket).wait_for_mux(FIRST_CONNECT_TIMEOUT).connect().await?;
    let requests = client.incoming(Offer::new(CAPACITY).with_types(types)).await?;
    Ok((client, requests))
}

async fn follow_link(client: Client, engine: EventSender) {
    let mut link = client.link();
    loop {
        engine.post(Event::Linked(match &link {
            Link::Up { server, .. } => Ok((client.clone(), server.clone())),
            Link::Down => Err("the connection to the mux is lost; is mi_mux running?".to_owned()),
            Link::Closed => return,
        }));
        link = client.link_change(&link).await;
    }
}
