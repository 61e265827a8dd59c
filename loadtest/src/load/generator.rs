//! One generator thread's I/O: send all that is due with one write per connection, wait, read all that has come.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::Sample;
use super::tracker::Tracker;
use crate::connection::{Connection, Wait};
use crate::protocol::{Event, Requester};
use crate::{clock, interrupt};

/// The timer's epoll token. A connection's token is its index.
const TIMER: u64 = u64::MAX;

/// What the generator's threads share with the one that started them.
#[derive(Default)]
pub(super) struct SharedState {
    pub(super) answered: AtomicU64,
    pub(super) abandoned: AtomicBool,
}

struct PolledConnection {
    connection: Connection<dyn Requester>,
    /// The socket's buffer is full, so epoll also reports when it becomes writable.
    blocked: bool,
}

pub(super) struct Generator {
    polled: Vec<PolledConnection>,
    /// The indexes of the connections that may have output.
    to_flush: Vec<usize>,
    epoll: OwnedFd,
    /// Wakes the thread for a fixed rate; epoll's own timeout counts in whole milliseconds.
    timer: OwnedFd,
    timer_set_for: Option<Duration>,
    /// With fewer ops in flight than connections, ops take the connections in turn, and this counts them.
    turn: Option<usize>,
}

impl Generator {
    pub(super) fn new(connections: Vec<Connection<dyn Requester>>, in_flight: usize) -> Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        epoll::add(&epoll, &timer, EventData::new_u64(TIMER), EventFlags::IN | EventFlags::ET)?;
        for (index, connection) in connections.iter().enumerate() {
            epoll::add(&epoll, connection, EventData::new_u64(index as u64), EventFlags::IN)?;
        }
        let turn = (in_flight < connections.len()).then_some(0);
        let polled =
            connections.into_iter().map(|connection| PolledConnection { connection, blocked: false }).collect();
        Ok(Self { polled, to_flush: Vec::new(), epoll, timer, timer_set_for: None, turn })
    }

    /// Runs until the tracker is done. It fails if ops are in flight and nothing at all arrives for `timeout`.
    pub(super) fn run(&mut self, mut tracker: Tracker, timeout: Duration, shared: &SharedState) -> Result<Sample> {
        let mut events = Vec::with_capacity(self.polled.len() + 1);
        let (mut received_at, mut posted) = (clock::now(), 0);
        while !shared.abandoned.load(Ordering::Relaxed) {
            interrupt::check()?;
            let now = clock::now();
            if tracker.in_flight() == 0 {
                received_at = now;
            }
            let (waiting, seconds) = (tracker.in_flight(), timeout.as_secs());
            ensure!(now - received_at < timeout, "no answer for {seconds} s, with {waiting} in flight");
            self.send(&mut tracker, now)?;
            if tracker.is_done() {
                break;
            }
            self.wait(tracker.next_due(), &mut events)?;
            for epoll::Event { flags, data, .. } in events.drain(..).filter(|event| event.data.u64() != TIMER) {
                let index = data.u64() as usize;
                self.to_flush.push(index);
                if flags != EventFlags::OUT {
                    let connection = &mut self.polled[index].connection;
                    connection.read(Wait::No)?;
                    received_at = clock::now();
                    connection.handle_input(&mut |event| {
                        if let Event::Answer(id, answer) = event {
                            tracker.finish(id, answer, received_at);
                        }
                    })?;
                }
            }
            let answered = tracker.answered();
            shared.answered.fetch_add(answered - std::mem::replace(&mut posted, answered), Ordering::Relaxed);
        }
        Ok(tracker.into_sample())
    }

    fn send(&mut self, tracker: &mut Tracker, now: Duration) -> Result<()> {
        while let Some((id, op)) = tracker.begin(now) {
            self.turn = self.turn.map(|turn| turn + 1);
            let index = self.turn.unwrap_or(id) % self.polled.len();
            let connection = &mut self.polled[index].connection;
            if connection.output.is_empty() {
                self.to_flush.push(index);
            }
            connection.session.ask(id as u64, op, &mut connection.output)?;
        }
        for index in self.to_flush.drain(..) {
            let entry = &mut self.polled[index];
            let blocked = !entry.connection.flush(Wait::No)?;
            if std::mem::replace(&mut entry.blocked, blocked) != blocked {
                let interest = if blocked { EventFlags::IN | EventFlags::OUT } else { EventFlags::IN };
                epoll::modify(&self.epoll, &entry.connection, EventData::new_u64(index as u64), interest)?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, due: Option<Duration>, events: &mut Vec<epoll::Event>) -> Result<()> {
        if let Some(it_value) = due.filter(|_| due != self.timer_set_for).and_then(|due| due.try_into().ok()) {
            let setting = Itimerspec { it_interval: Timespec::default(), it_value };
            rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::ABSTIME, &setting)?;
            self.timer_set_for = due;
        }
        match epoll::wait(&self.epoll, spare_capacity(events), Some(&interrupt::CHECK_EVERY.try_into()?)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
