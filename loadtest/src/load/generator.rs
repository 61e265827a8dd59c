//! One generator thread's I/O: send all that is due with one write per connection, wait, read all that has come.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, Event, EventData, EventFlags};
use rustix::io::Errno;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::Sample;
use super::ledger::Ledger;
use crate::connection::{Connection, Wait};
use crate::protocol::{Asker, Heard};
use crate::{clock, interrupt};

/// The timer's token; a connection's is its index.
const TIMER: u64 = u64::MAX;

/// What the generator's threads share with the one that started them.
#[derive(Default)]
pub(super) struct Board {
    pub(super) answered: AtomicU64,
    pub(super) abandoned: AtomicBool,
}

struct Line {
    connection: Connection<dyn Asker>,
    /// Its socket is full, and we have asked to hear when it no longer is.
    blocked: bool,
}

pub(super) struct Generator {
    lines: Vec<Line>,
    /// The lines that may have output.
    to_flush: Vec<usize>,
    epoll: OwnedFd,
    /// Wakes the thread for a fixed rate; epoll's own timeout counts in whole milliseconds.
    timer: OwnedFd,
    timer_set_for: Option<Duration>,
    /// With fewer ops in flight than connections, ops take the connections in turn, and this counts them.
    turn: Option<usize>,
}

impl Generator {
    pub(super) fn new(connections: Vec<Connection<dyn Asker>>, in_flight: usize) -> Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        epoll::add(&epoll, &timer, EventData::new_u64(TIMER), EventFlags::IN | EventFlags::ET)?;
        for (index, connection) in connections.iter().enumerate() {
            epoll::add(&epoll, connection, EventData::new_u64(index as u64), EventFlags::IN)?;
        }
        let turn = (in_flight < connections.len()).then_some(0);
        let lines = connections.into_iter().map(|connection| Line { connection, blocked: false }).collect();
        Ok(Self { lines, to_flush: Vec::new(), epoll, timer, timer_set_for: None, turn })
    }

    /// Runs until the ledger is done. It fails if ops are in flight and nothing at all arrives for `patience`.
    pub(super) fn run(&mut self, mut ledger: Ledger, patience: Duration, board: &Board) -> Result<Sample> {
        let mut events = Vec::with_capacity(self.lines.len() + 1);
        let (mut heard_at, mut posted) = (clock::now(), 0);
        while !board.abandoned.load(Ordering::Relaxed) {
            interrupt::check()?;
            let now = clock::now();
            if ledger.in_flight() == 0 {
                heard_at = now;
            }
            let (waiting, seconds) = (ledger.in_flight(), patience.as_secs());
            ensure!(now - heard_at < patience, "no answer for {seconds} s, with {waiting} in flight");
            self.send(&mut ledger, now)?;
            if ledger.is_done() {
                break;
            }
            self.wait(ledger.next_due(), &mut events)?;
            for Event { flags, data, .. } in events.drain(..).filter(|event| event.data.u64() != TIMER) {
                let index = data.u64() as usize;
                self.to_flush.push(index);
                if flags != EventFlags::OUT {
                    let connection = &mut self.lines[index].connection;
                    connection.read(Wait::No)?;
                    heard_at = clock::now();
                    connection.hear(&mut |heard| {
                        if let Heard::Answer(id, answer) = heard {
                            ledger.finish(id, answer, heard_at);
                        }
                    })?;
                }
            }
            let answered = ledger.answered();
            board.answered.fetch_add(answered - std::mem::replace(&mut posted, answered), Ordering::Relaxed);
        }
        Ok(ledger.into_sample())
    }

    fn send(&mut self, ledger: &mut Ledger, now: Duration) -> Result<()> {
        while let Some((id, op)) = ledger.begin(now) {
            self.turn = self.turn.map(|turn| turn + 1);
            let index = self.turn.unwrap_or(id) % self.lines.len();
            let connection = &mut self.lines[index].connection;
            if connection.output.is_empty() {
                self.to_flush.push(index);
            }
            connection.speaker.ask(id as u64, op, &mut connection.output)?;
        }
        for index in self.to_flush.drain(..) {
            let line = &mut self.lines[index];
            let blocked = !line.connection.flush(Wait::No)?;
            if std::mem::replace(&mut line.blocked, blocked) != blocked {
                let interest = if blocked { EventFlags::IN | EventFlags::OUT } else { EventFlags::IN };
                epoll::modify(&self.epoll, &line.connection, EventData::new_u64(index as u64), interest)?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, due: Option<Duration>, events: &mut Vec<Event>) -> Result<()> {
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
