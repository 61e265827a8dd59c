use imip_wire::{Decoder, Limits, Message, Pattern, Request, Response};

use super::*;

const FORUM: Object = Object { key: 1036, bytes: 411, cacheable: true };
const WELCOME: &str = "welcome 0 .\ndeployment: snc\nserver: web1\n\n";

/// Feeds `input` in pieces of `step` bytes, as a connection does. Returns the events and what was written.
fn handle_input(session: &mut dyn Session, input: &[u8], step: usize) -> Result<(Vec<String>, Vec<u8>)> {
    let (mut buffer, mut events, mut out) = (Vec::new(), Vec::new(), Vec::new());
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        let taken = session.handle_input(&buffer, &mut out, &mut |event| {
            events.push(match event {
                Event::Greeted => "greeted".to_owned(),
                Event::Answer(id, Answer::Body(body, source)) => format!("{id} {source:?} {}", body.escape_ascii()),
                Event::Answer(id, Answer::Done) => format!("{id} done"),
                Event::Answer(id, Answer::Failed(reason)) => format!("{id} failed: {reason}"),
            });
        })?;
        buffer.drain(..taken);
    }
    Ok((events, out))
}

fn ask(requester: &mut dyn Requester, id: u64, op: Op) -> Vec<u8> {
    let mut out = Vec::new();
    requester.ask(id, op, &mut out).unwrap();
    out
}

/// Asks with the ids 1 to 4, then checks that `input` gives the `expected` events however it is split.
fn assert_events<A: Requester>(mut new: impl FnMut() -> (A, String), expected: &[&str]) {
    for step in 1..=new().1.len() {
        let (mut requester, input) = new();
        (1..=4).for_each(|id| drop(ask(&mut requester, id, Op::Get(FORUM))));
        assert_eq!(handle_input(&mut requester, input.as_bytes(), step).unwrap().0, expected, "in pieces of {step}");
    }
}

fn imip_client() -> imip::Client {
    imip::Client::new(&imip::Route { kind: "object".into(), deployment: "vic".into() })
}

fn decode(mut bytes: &[u8]) -> Message {
    let message = Decoder::new(Limits::MID).decode(&mut bytes).unwrap().unwrap();
    assert!(bytes.is_empty());
    message
}

#[test]
fn redis_answers_are_matched_in_order_however_they_are_split() {
    assert_events(
        || (redis::Client::default(), "+PONG\r\n$4\r\na\r\nb\r\n+OK\r\n$-1\r\n-OOM full\r\n".into()),
        &["greeted", r"1 NearCache a\r\nb", "2 done", "3 failed: the key is not stored", "4 failed: \"OOM full\""],
    );
}

#[test]
fn cache_aside_stores_a_missing_object_once_and_counts_one_fetch() {
    let (mut client, empty) = (redis::CacheAside::default(), Object { bytes: 0, ..FORUM });
    (1..=2).for_each(|id| drop(ask(&mut client, id, Op::Get(empty))));
    let (events, out) = handle_input(&mut client, b"$-1\r\n$-1\r\n+OK\r\n", 1).unwrap();
    assert_eq!(events, ["2 FarCache ", "1 Origin "]);
    assert_eq!(out, b"*5\r\n$3\r\nSET\r\n$8\r\nc0:103:6\r\n$0\r\n\r\n$2\r\nEX\r\n$4\r\n3600\r\n");
    ask(&mut client, 3, Op::Get(empty));
    assert_eq!(handle_input(&mut client, b"$-1\r\n", 1).unwrap(), (Vec::new(), out), "it is stored again once evicted");
}

#[test]
fn the_tag_of_a_clean_is_on_its_group_and_nothing_else() {
    let clean = decode(&ask(&mut imip_client(), 1, Op::Clean(FORUM, Scope::GroupTag)));
    let has_tag = |key: &u64| {
        let request = ask(&mut imip_client(), 1, Op::Get(Object { key: *key, ..FORUM }));
        let mut origin = imip::Origin { tags: 20, ..imip::Origin::new("object") };
        let response = decode(&handle_input(&mut origin, &request, 100).unwrap().1);
        let tags: Vec<&str> = response.fields.get("tags").unwrap().split(' ').collect();
        assert_eq!(tags.len(), 20);
        tags.contains(&clean.fields.get("tags").unwrap())
    };
    assert_eq!(Vec::from_iter((0..2000).filter(has_tag)), Vec::from_iter(1030..1040));
}

#[test]
fn memcached_answers_are_matched_in_order_however_they_are_split() {
    assert_events(
        || (memcached::Client::default(), "MN\r\nVA 4\r\nEN\r\n\r\nHD\r\nEN\r\nNS\r\n".into()),
        &["greeted", r"1 NearCache EN\r\n", "2 done", "3 failed: the key is not stored", "4 failed: \"NS\""],
    );
}

#[test]
fn nats_replies_are_matched_by_subject_however_they_are_split() {
    let new = || {
        let client = nats::Client::default();
        let input =
            "INFO {}\r\nPONG\r\nMSG @2 1 4\r\nPING\r\nHMSG @1 1 16 16\r\nNATS/1.0 503\r\n\r\n\r\nMSG @3 1  0\r\n\r\n";
        let input = input.replace('@', client.inbox.wildcard().trim_end_matches('*'));
        (client, input)
    };
    assert_events(new, &["greeted", "2 Origin PING", "1 failed: \"NATS/1.0 503\"", "3 Origin "]);
}

#[test]
fn imip_answers_tell_which_cache_gave_them_however_they_are_split() {
    let input = "response 2 .\ncache_hit: snc/web1\nbody_length: 2\n\nhiresponse 1 .\ncache_hit: h1\n\nresponse 3 .\n\n\
                 cleaned 4 .\n\ncleaned 5 .\nunreached: h2\n\nerror 6 .\ncode: 5\nmessage: late\n\n";
    let answers = ["2 NearCache hi", "1 FarCache ", "3 Origin ", "4 done", "5 failed: a clean did not reach h2"];
    let expected = [&["greeted"], &answers[..], &["6 failed: late (code 5)"]].concat();
    assert_events(|| (imip_client(), format!("{WELCOME}{input}")), &expected);
}

#[test]
fn an_imip_response_inside_a_body_is_only_a_body() {
    let input = "response 1 .\nbody_length: 14\n\nresponse 2 .\n\nresponse 3 .\r\nBody-Length: 1\r\n\r\n!";
    let expected = ["greeted", r"1 Origin response 2 .\n\n", "3 Origin !"];
    assert_events(|| (imip_client(), format!("{WELCOME}{input}")), &expected);
}

#[test]
fn nonsense_from_a_server_is_an_error() {
    let endless = "x".repeat(MAX_LINE_BYTES + 1);
    for input in ["$x\r\n", "$\r\n", "$99999999999999999999\r\n", "$1\r\nabc\r\n", "+OK\r\n", "hello\r\n", &endless] {
        assert!(handle_input(&mut redis::Client::default(), input.as_bytes(), 4096).is_err(), "{input:.40}");
    }
    for input in ["MSG\r\n", "MSG 0\r\n\r\n", "HMSG a 1 9 1\r\nx\r\n", "MSG other 1 0\r\n\r\n", "-ERR 'Slow'\r\n"] {
        assert!(handle_input(&mut nats::Client::default(), input.as_bytes(), 4096).is_err(), "{input}");
    }
    for input in ["error 0 .\ncode: 1\n\n", "welcome 0 .\n\n", "response\n\n"] {
        assert!(handle_input(&mut imip_client(), input.as_bytes(), 4096).is_err(), "{input}");
    }
}

#[test]
fn the_stores_are_asked_in_their_own_words() {
    let empty = Object { bytes: 0, ..FORUM };
    let (redis, memcached) = (&mut redis::Client::default(), &mut memcached::Client::default());
    assert_eq!(ask(redis, 1, Op::Get(FORUM)), b"*2\r\n$3\r\nGET\r\n$10\r\nc411:103:6\r\n");
    assert_eq!(ask(redis, 2, Op::Put(empty)), b"*3\r\n$3\r\nSET\r\n$8\r\nc0:103:6\r\n$0\r\n\r\n");
    assert_eq!(ask(memcached, 1, Op::Get(FORUM)), b"mg c411:103:6 v\r\n");
    assert_eq!(ask(memcached, 2, Op::Put(empty)), b"ms c0:103:6 0\r\n\r\n");
}

#[test]
fn the_nats_responder_answers_pings_and_requests() {
    let (_, out) = handle_input(&mut nats::Origin, b"PING\r\nMSG load.object 1 back 10\r\nc411 103 6\r\n", 7).unwrap();
    let body = out.strip_prefix(b"PONG\r\nPUB back 411\r\n").unwrap().strip_suffix(b"\r\n").unwrap();
    assert!(FORUM.check_body(body).is_ok());
}

#[test]
fn the_imip_responder_lets_only_cacheable_objects_be_cached() {
    for cacheable in [true, false] {
        let object = Object { cacheable, ..FORUM };
        let request = ask(&mut imip_client(), 7, Op::Get(object));
        let answer = decode(&handle_input(&mut imip::Origin::new("object"), &request, 5).unwrap().1);
        assert_eq!(answer.answers(), Some(7));
        let response = Response::from_message(answer);
        assert_eq!(response.cache_until.is_some(), cacheable);
        assert!(object.check_body(&response.body).is_ok());
    }
}

#[test]
fn a_responder_leaves_requests_unread_while_much_waits_to_be_sent() {
    let request = ask(&mut imip_client(), 7, Op::Get(Object { bytes: ANSWER_BATCH_BYTES, ..FORUM }));
    let taken = imip::Origin::new("object").handle_input(&request.repeat(3), &mut Vec::new(), &mut |_| {}).unwrap();
    assert_eq!(taken, request.len());
}

#[test]
fn a_clean_matches_its_object_or_its_group_and_nothing_else() {
    let matched = |scope| {
        let clean = decode(&ask(&mut imip_client(), 1, Op::Clean(FORUM, scope)));
        let pattern = Pattern::from_fields(&clean.fields).unwrap();
        let request = |key| decode(&ask(&mut imip_client(), 1, Op::Get(Object { key, ..FORUM })));
        (0..2000).filter(|key| pattern.matches(&Request::from_message(&request(*key)).unwrap().key)).collect::<Vec<_>>()
    };
    assert_eq!(matched(Scope::Object), [1036]);
    assert_eq!(matched(Scope::GroupLeading), Vec::from_iter(1030..1040));
    assert_eq!(matched(Scope::GroupTrailing), Vec::from_iter(1030..1040));
}
