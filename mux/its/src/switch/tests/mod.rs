mod world;

use imip_client::Code;

use self::world::World;
use super::{Event, QuestionTag, SocketId};
use crate::Config;
use crate::protocol::SessionId;

const READY: &str = "000018701200000000";
const NO_SERVER: &str = "000018701863163011";

fn data(text: impl std::fmt::Display) -> String {
    let text = text.to_string();
    format!("{:06}701800003011{text}", text.len() + 18)
}

/// Runs `scenario` with the server at the clients' switch (0), and again with it at another.
fn near_and_far(config: &Config, scenario: impl Fn(&mut World, SocketId)) {
    for node in 0..2 {
        let mut world = World::new(2, config);
        let server = world.server(node);
        scenario(&mut world, server);
    }
}

fn say(world: &mut World, from: SocketId, to: SocketId, text: &str) {
    world.send(from, data(text));
    world.run(1);
    assert_eq!(world.take(to), data(text));
}

/// A client that has had one question answered by `server`.
fn tied_client(world: &mut World, server: SocketId) -> SocketId {
    let client = world.connect(0);
    say(world, client, server, "question");
    say(world, server, client, "answer");
    client
}

fn waiting_client(world: &mut World, node: usize, text: &str) -> SocketId {
    let client = world.connect(node);
    world.send(client, data(text));
    world.run(1);
    client
}

#[test]
fn a_question_and_its_prompt_answer_cost_one_request_and_none_on_one_switch() {
    for (node, requests) in [(0, 0), (1, 101)] {
        let mut world = World::new(2, &Config::default());
        let server = world.server(node);
        let client = tied_client(&mut world, server);
        for _ in 0..100 {
            say(&mut world, client, server, "question");
            say(&mut world, server, client, "answer");
        }
        assert_eq!(world.requests_made, requests);
    }
}

#[test]
fn either_side_may_speak_at_any_time_without_delay() {
    near_and_far(&Config::default(), |world, server| {
        let client = tied_client(world, server);
        for pause in [0, 5, 25, 300, 60_000] {
            for (from, to) in [(server, client), (server, client), (client, server), (client, server)] {
                world.run(pause);
                say(world, from, to, "news");
            }
        }
    });
}

#[test]
fn order_holds_and_nothing_is_lost_or_doubled_on_a_bad_fabric() {
    let patient = Config { link_timeout: std::time::Duration::from_secs(60), ..Config::default() };
    for seed in 0..100 {
        let mut world = World::new(2, &patient);
        let server = world.server(1);
        let ends = [tied_client(&mut world, server), server];
        (world.rng, world.loss, world.max_delay_micros) = (fastrand::Rng::with_seed(seed), 10, 50_000);
        let mut sent = [String::new(), String::new()];
        for number in 0..200 {
            let (side, pause) = (world.rng.usize(0..2), world.rng.u64(0..30));
            sent[side] += &data(number);
            world.send(ends[side], data(number));
            world.run(pause);
        }
        world.run(100_000);
        sent[1] += &data("last words");
        world.send(server, data("last words"));
        world.hang_up(server);
        world.run(100_000);
        assert_eq!([world.take(ends[1]), world.take(ends[0])], sent, "seed {seed}");
        assert!(world.is_closed(ends[0]) && world.is_empty(), "seed {seed}");
    }
}

#[test]
fn many_clients_share_few_servers_and_each_gets_its_own_answer() {
    for seed in 0..20 {
        let mut world = World::new(3, &Config::default());
        (world.rng, world.max_delay_micros) = (fastrand::Rng::with_seed(seed), 5_000);
        let servers = [world.server(0), world.server(1)];
        let mut clients: Vec<_> = (0..30).map(|n| (waiting_client(&mut world, n % 3, &n.to_string()), n)).collect();
        for _ in 0..2000 {
            world.run(5);
            for server in servers {
                let question = world.take(server);
                world.send(server, question);
            }
            clients.retain(|&(client, n)| {
                let answer = world.take(client);
                if !answer.is_empty() {
                    assert_eq!(answer, data(n), "seed {seed}");
                    world.hang_up(client);
                }
                answer.is_empty()
            });
        }
        assert!(clients.is_empty() && !servers.iter().any(|server| world.is_closed(*server)), "seed {seed}");
    }
}

#[test]
fn waiting_clients_get_the_server_in_turn_and_one_that_left_is_skipped() {
    near_and_far(&Config::default(), |world, server| {
        let mut client = tied_client(world, server);
        let [gone, second, third] = ["gone", "second", "third"].map(|text| waiting_client(world, 0, text));
        world.run(20_050);
        world.hang_up(gone);
        for (next, text) in [(second, "second"), (third, "third")] {
            assert_eq!(world.take(server), "");
            world.hang_up(client);
            world.run(5);
            assert_eq!(world.take(server), data(text));
            say(world, server, next, "answer");
            client = next;
        }
    });
}

#[test]
fn a_waiting_client_gets_6316_after_its_timeout_or_when_the_last_server_goes() {
    near_and_far(&Config::default(), |world, server| {
        tied_client(world, server);
        let client = waiting_client(world, 0, "first try");
        world.run(59_000);
        assert_eq!(world.take(client), "");
        world.run(2_000);
        assert_eq!(world.take(client), NO_SERVER);
        world.send(client, data("second try"));
        world.run(100);
        world.hang_up(server);
        world.run(1_000);
        assert_eq!(world.take(client), NO_SERVER);
        assert!(!world.is_closed(client));
    });
}

#[test]
fn a_first_message_whose_answer_may_have_been_dropped_gets_6312() {
    for code in [Code::LOST, Code::OVERLOADED] {
        let mut world = World::new(1, &Config::default());
        let client = world.connect(0);
        world.send(client, data("question"));
        world.event(client, Event::Answered(QuestionTag::Open { session: SessionId(1) }, Err(code)));
        assert_eq!(world.take(client), "000018701863123011");
    }
}

#[test]
fn a_late_answer_never_reaches_the_next_client() {
    near_and_far(&Config::default(), |world, server| {
        let first = tied_client(world, server);
        say(world, first, server, "slow question");
        let second = waiting_client(world, 0, "second");
        world.event(first, Event::Closed(first));
        for part in ["late", "later"] {
            world.run(300);
            world.send(server, data(part));
        }
        assert_eq!(world.take(server), "");
        world.send(server, READY);
        world.run(200);
        assert_eq!([world.take(server), world.take(second)], [data("second"), String::new()]);
    });
}

#[test]
fn a_server_that_never_answers_a_client_that_left_is_disconnected() {
    near_and_far(&Config::default(), |world, server| {
        let client = waiting_client(world, 0, "question");
        world.hang_up(client);
        world.run(6_000);
        assert!(world.is_closed(server) && world.is_empty());
    });
}

#[test]
fn a_server_that_keeps_sending_to_a_client_that_left_is_disconnected_at_the_idle_timeout() {
    near_and_far(&Config::default(), |world, server| {
        let client = tied_client(world, server);
        say(world, server, client, "news");
        world.hang_up(client);
        let mut is_closed_after = |seconds: u32| {
            for _ in 0..seconds * 4 {
                world.send(server, data("news"));
                world.run(250);
            }
            world.is_closed(server)
        };
        assert_eq!([is_closed_after(299), is_closed_after(2)], [false, true]);
    });
}

#[test]
fn a_client_that_has_only_stopped_sending_gets_its_answer() {
    near_and_far(&Config::default(), |world, server| {
        let client = world.connect(0);
        world.send(client, data("question"));
        world.hang_up(client);
        world.run(2_000);
        assert_eq!(world.take(server), data("question"));
        say(world, server, client, "answer");
        world.run(1_000);
        assert!(world.is_closed(client));
        tied_client(world, server);
    });
}

#[test]
fn a_single_use_server_is_disconnected_with_its_client() {
    near_and_far(&Config { single_use_servers: true, ..Config::default() }, |world, server| {
        let client = tied_client(world, server);
        world.hang_up(client);
        world.run(1);
        assert!(world.is_closed(server));
    });
}

#[test]
fn the_idle_timeout_ends_both_sides_but_spares_a_free_server() {
    near_and_far(&Config::default(), |world, server| {
        let (client, free, mute) = (tied_client(world, server), world.server(0), world.connect(0));
        world.run(299_000);
        assert_eq!([client, server, free, mute].map(|id| world.is_closed(id)), [false; 4]);
        world.run(2_000);
        assert_eq!([client, server, free, mute].map(|id| world.is_closed(id)), [true, true, false, true]);
    });
}

#[test]
fn a_session_ends_when_the_other_switch_dies() {
    for dead in 0..2 {
        let mut world = World::new(2, &Config::default());
        let server = world.server(1);
        let ends = [tied_client(&mut world, server), server];
        world.kill(dead);
        world.run(8_100);
        assert!(world.is_closed(ends[1 - dead]) && world.is_empty());
    }
}

#[test]
fn a_switch_that_stops_ends_its_sessions_at_once() {
    let mut world = World::new(2, &Config::default());
    let server = world.server(1);
    let client = tied_client(&mut world, server);
    world.handle(1, Event::Terminate);
    world.run(1);
    assert!(world.is_closed(server) && world.is_closed(client) && world.is_empty());
}

#[test]
fn a_slow_reader_holds_back_its_sender_and_loses_nothing() {
    near_and_far(&Config::default(), |world, server| {
        let client = tied_client(world, server);
        world.stall(client, true);
        let mut sent = String::new();
        while !world.is_held_back(server) {
            let message = data(format!("{:50000}", sent.len()));
            sent += &message;
            world.send(server, message);
            world.run(100);
            assert!(sent.len() < 2 << 20, "the switches keep taking what nobody reads");
        }
        world.run(60_000);
        say(world, client, server, "the other direction still flows");
        world.hang_up(server);
        world.stall(client, false);
        world.run(10);
        assert!(world.take(client) == sent && world.is_closed(client));
    });
}

#[test]
fn messages_out_of_turn_get_6312_and_change_nothing() {
    near_and_far(&Config::default(), |world, server| {
        let stranger = world.connect(0);
        world.send(stranger, READY);
        assert_eq!(world.take(stranger), "000018701263120000");
        world.send(server, data("to nobody"));
        assert_eq!(world.take(server), "000018701863123011");
        let client = tied_client(world, server);
        world.send(client, "000018701000003011");
        assert_eq!(world.take(client), "000018701063123011");
        world.send(server, READY);
        say(world, client, server, "still tied");
    });
}

#[test]
fn a_message_that_stays_partial_gets_6002_however_it_trickles() {
    let mut world = World::new(1, &Config::default());
    let client = world.connect(0);
    world.send(client, "000100");
    for _ in 0..29 {
        world.run(1_000);
        world.send(client, "7");
    }
    assert!(!world.is_closed(client));
    world.run(1_100);
    assert_eq!((world.take(client).as_str(), world.is_closed(client)), ("000018000060020000", true));
}

#[test]
fn a_connection_over_the_limit_gets_6200() {
    let mut world = World::new(1, &Config { max_connections: 2, ..Config::default() });
    let [first, _, third] = [(); 3].map(|()| world.connect(0));
    assert_eq!((world.take(third).as_str(), world.is_closed(third)), ("000018000062000000", true));
    world.hang_up(first);
    world.server(0);
}

#[test]
fn pathway_messages_go_one_at_a_time_and_are_answered_before_the_socket_closes() {
    let mut world = World::new(1, &Config::default());
    let (client, message) = (world.connect(0), "00003912340000$pwy    my-svr          x");
    world.send(client, format!("{message}000018700000003011{message}"));
    world.hang_up(client);
    for (calls, reply) in [(1, "first"), (2, "second")] {
        assert_eq!((world.pathway_calls.len(), world.is_closed(client)), (calls, false));
        world.event(client, Event::PathwayReplied(client, reply.into()));
    }
    assert_eq!((world.take(client).as_str(), world.is_closed(client)), ("first000018700060083011second", true));
}
