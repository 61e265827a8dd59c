//! `imipctl top`: surveys the cluster over and over, and shows the figures until it is told to stop.

mod figures;
mod screen;
#[cfg(test)]
mod tests;
mod view;

use std::future::pending;
use std::io::{self, IsTerminal};
use std::mem::ManuallyDrop;
use std::time::Duration;

use clap::Args;
use imip_wire::Code;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use self::figures::Figures;
use self::view::View;
use super::style;
use super::survey::Survey;
use super::target::{Admin, HubTarget};
use crate::daemon::Lifecycle;
use crate::exit::Stop;
use crate::settings::value;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const REDIAL_PAUSE: Duration = Duration::from_secs(1);
/// When a survey takes longer, the figures on the screen are marked as old.
const OVERDUE: Duration = Duration::from_secs(2);
/// In a large cluster, surveys take one part in this many of the time, unless that means more than the longest rest.
const DUTY_PARTS: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);

#[derive(Args, Debug)]
pub(super) struct TopArgs {
    /// The time between updates, which the rates are taken over
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print the figures of one interval as JSON, and exit
    #[arg(long)]
    json: bool,
}

impl TopArgs {
    pub(super) async fn run(&self, hub: HubTarget) -> Result<(), Stop> {
        let mut admin = hub.dial().await?;
        let first = Survey::take(&mut admin).await?;
        if self.json {
            sleep(self.interval).await;
            let second = Survey::take(&mut admin).await?;
            admin.connection.close().await;
            return style::print_json(&Figures::between(Some(&first), &second));
        }
        if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
            admin.connection.close().await;
            return Err(Stop::usage("top needs a terminal; for a script, add --json"));
        }

        let view = View::new(Figures::between(None, &first));
        let (news, inbox) = mpsc::channel(16);
        let mut watcher = Watcher { hub, admin: Some(admin), last: first };
        let mut lifecycle = Lifecycle::new()?;
        let outcome = tokio::select! {
            shown = show(view, news.clone(), inbox) => shown.map_err(|error| Stop::Failed(format!("lost the terminal: {error}"))),
            () = watcher.watch(self.interval, &news) => Ok(()),
            () = lifecycle.interrupted() => Ok(()),
        };
        if let Some(admin) = watcher.admin {
            admin.connection.close().await;
        }
        outcome
    }
}

enum News {
    Figures(Figures),
    /// Why there are no new figures.
    Trouble(String),
    Input(io::Result<Event>),
}

/// Keeps a link to some hub.
struct Watcher {
    hub: HubTarget,
    admin: Option<Admin>,
    last: Survey,
}

impl Watcher {
    async fn watch(&mut self, interval: Duration, news: &mpsc::Sender<News>) {
        let mut pause = interval;
        loop {
            sleep(pause).await;
            let (started, was_linked) = (Instant::now(), self.admin.is_some());
            let overdue = async {
                sleep(OVERDUE).await;
                if was_linked {
                    let _ = news.send(News::Trouble("waiting for answers".to_owned())).await;
                }
                pending().await
            };
            let surveyed = tokio::select! { surveyed = self.survey() => surveyed, never = overdue => never };
            let latest = match surveyed {
                Ok(figures) => {
                    pause = rest_after(&self.last, started.elapsed(), interval);
                    News::Figures(figures)
                }
                Err(cause) => {
                    (self.admin, pause) = (None, if was_linked { SHORTEST_INTERVAL } else { REDIAL_PAUSE });
                    News::Trouble(format!("redialling; {cause}"))
                }
            };
            if news.send(latest).await.is_err() {
                return;
            }
        }
    }

    async fn survey(&mut self) -> Result<Figures, Stop> {
        let admin = match &mut self.admin {
            Some(admin) => admin,
            None => self.admin.insert(self.candidates().dial().await?),
        };
        let survey = Survey::take(admin).await?;
        let figures = Figures::between(Some(&self.last), &survey);
        self.last = survey;
        Ok(figures)
    }

    /// The hubs that were up beside the one that we have lost, then those that the operator named.
    fn candidates(&self) -> HubTarget {
        let topology = &self.last.topology;
        let others = topology.hubs.iter().filter(|hub| hub.reachable && hub.name != topology.seen_from);
        let mut hub: Vec<_> = others.map(|hub| hub.address.clone()).filter(|it| !self.hub.hub.contains(it)).collect();
        hub.extend(self.hub.hub.iter().cloned());
        HubTarget { hub, identity: self.hub.identity.clone() }
    }
}

/// The pause after a survey. Waiting out a silent node was no work, and fresh figures are then wanted most.
fn rest_after(survey: &Survey, took: Duration, interval: Duration) -> Duration {
    let mut failures = survey.statuses.values().filter_map(|status| status.as_ref().err());
    if failures.any(|failure| [Code::TIMED_OUT, Code::LOST].contains(&failure.code)) {
        return interval;
    }
    interval.saturating_sub(took).max((took * (DUTY_PARTS - 1)).min(LONGEST_REST))
}

async fn show(mut view: View, input: mpsc::Sender<News>, mut inbox: mpsc::Receiver<News>) -> io::Result<()> {
    let mut console = Console::take()?;
    // It ends with the process, since a read from the terminal cannot be cancelled.
    std::thread::Builder::new().spawn(move || while input.blocking_send(News::Input(event::read())).is_ok() {})?;
    loop {
        console.0.draw(|frame| screen::draw(frame, &mut view))?;
        match inbox.recv().await {
            Some(News::Figures(figures)) => view.update(figures),
            Some(News::Trouble(cause)) => view.trouble = Some(cause),
            Some(News::Input(event)) => {
                if event?.as_key_press_event().is_some_and(|key| view.press(key).is_break()) {
                    return Ok(());
                }
            }
            None => return Ok(()),
        }
    }
}

/// The terminal, which is given back as it was when this is dropped. Its own drop would panic if it had hung up.
struct Console(ManuallyDrop<DefaultTerminal>);

impl Console {
    fn take() -> io::Result<Self> {
        let terminal = ratatui::try_init().inspect_err(|_| drop(ratatui::try_restore()))?;
        Ok(Self(ManuallyDrop::new(terminal)))
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
        let _ = self.0.show_cursor();
    }
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    Some(value::duration(text)?).filter(|interval| *interval >= SHORTEST_INTERVAL).ok_or("allow at least 0.1 seconds")
}
