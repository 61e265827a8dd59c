//! What the mids ask during a run.

use std::time::Duration;

use imip_wire::Table;

use super::Dice;
use super::cluster::Cluster;
use crate::client::BULK_BODY;
use crate::{Item, NodeId, Question, Scope, Tag, World};

const HERD: usize = 6;

/// What a writer does some time after it has announced a clean.
enum Writer {
    Cleans(Scope),
    Dies,
}

pub(super) struct Workload {
    /// Each run has only a few, so that its reads and cleans keep meeting.
    items: Vec<Item>,
    /// How many cleans in a hundred are announced first.
    announced_percent: u32,
    /// How many requests in a hundred name a server, which for some askers is their own.
    named_percent: u32,
    /// How many cleans in a hundred are of everything.
    sweeping_percent: u32,
    writers: Table<(NodeId, Writer)>,
    has_cleaned_everything: bool,
}

impl Workload {
    pub(super) fn draw(dice: &mut Dice) -> Self {
        let item = |dice: &mut Dice| {
            let (number, user) = (dice.0.u32(..2), dice.0.u32(..2));
            let object = Item::Object(number);
            dice.pick(&[object, object, Item::ObjectFor(number, user), Item::Fragment(number), Item::Page(number)])
        };
        let mut items: Vec<Item> = (0..dice.pick(&[1, 2, 2, 3, 4, 8])).map(|_| item(dice)).collect();
        items.sort_unstable();
        items.dedup();
        Self {
            items,
            announced_percent: dice.pick(&[0, 0, 50]),
            named_percent: dice.pick(&[0, 0, 10, 60]),
            sweeping_percent: dice.pick(&[0, 0, 10]),
            writers: Table::default(),
            has_cleaned_everything: false,
        }
    }

    pub(super) fn items(&self) -> &[Item] {
        &self.items
    }

    pub(super) fn has_cleaned_everything(&self) -> bool {
        self.has_cleaned_everything
    }

    /// Has some of the mids ask something.
    pub(super) fn step(&mut self, world: &mut World, cluster: &Cluster, dice: &mut Dice) {
        while let Some((writer, next)) = self.writers.pop_expired(world.now()) {
            match next {
                Writer::Cleans(scope) => _ = world.ask(writer, Question::clean_all(scope).within(timeout(dice))),
                Writer::Dies => {
                    world.crash(writer);
                    world.start(writer);
                }
            }
        }
        let (asker, reader, item) = (dice.pick(&cluster.askers), dice.pick(&cluster.readers), dice.pick(&self.items));
        let question = match dice.0.u32(..100) {
            0..54 => {
                // All at once, so that fetches are shared and every cache is looked into.
                let read = self.read(item, dice).within(Duration::from_secs(4));
                for reader in cluster.readers.iter().filter(|_| dice.chance(60)) {
                    world.ask(*reader, read.clone());
                }
                return;
            }
            54..57 => {
                let read = self.read(item, dice).within(Duration::from_secs(8));
                return (0..HERD).for_each(|_| _ = world.ask(reader, read.clone()));
            }
            57..70 if item.is_fill() => {
                let question = fill(world, item, dice).within(timeout(dice));
                world.ask(reader, question);
                return;
            }
            57..70 => self.read(item, dice).spelled_oddly(),
            70..73 => Question::order(),
            73..75 => Question::order().with_body(b""),
            75..77 => Question::order().with("server", "s0"),
            77..78 => Question::order().with_body(&BULK_BODY),
            78..80 => Question::idempotent_order(),
            _ if dice.chance(self.announced_percent) => return self.announce(world, reader, item, dice),
            _ => {
                // A second clean at the same moment shares a round, or overflows a table.
                if dice.chance(20) {
                    let scope = self.scope(dice.pick(&self.items), dice);
                    world.ask(asker, Question::clean_all(scope).within(timeout(dice)));
                }
                Question::clean_all(self.scope(item, dice))
            }
        };
        world.ask(asker, question.within(timeout(dice)));
    }

    fn read(&self, item: Item, dice: &mut Dice) -> Question {
        let is_named = !item.is_fill() && dice.chance(self.named_percent);
        if is_named { Question::get(item).with("server", "s0") } else { Question::get(item) }
    }

    /// The writer may clean in time, clean late, die, or never do anything more.
    fn announce(&mut self, world: &mut World, writer: NodeId, item: Item, dice: &mut Dice) {
        let scope = self.scope(item, dice);
        world.ask(writer, Question::announce(scope).within(dice.millis(&[1_000, 4_000])));
        let next = match dice.0.u32(..10) {
            0..6 => Writer::Cleans(scope),
            6..8 => Writer::Dies,
            _ => return,
        };
        self.writers.insert(world.now() + dice.up_to(Duration::from_millis(1_200)), (writer, next));
    }

    /// One of the scopes that may cover an item.
    fn scope(&mut self, item: Item, dice: &mut Dice) -> Scope {
        if dice.chance(self.sweeping_percent) {
            self.has_cleaned_everything = true;
            return Scope::Everything;
        }
        let (Item::Object(number) | Item::ObjectFor(number, _) | Item::Fragment(number) | Item::Page(number)) = item;
        let (object, row, featured) = (Scope::Object(number), Scope::Tag(Tag::Row(number)), Scope::Tag(Tag::Featured));
        match item {
            Item::Object(_) => dice.pick(&[object, object, row, featured, Scope::TaggedObject(number, Tag::Featured)]),
            Item::ObjectFor(_, user) => dice.pick(&[object, row, Scope::ObjectFor(number, user), Scope::User(user)]),
            Item::Fragment(_) | Item::Page(_) => dice.pick(&[Scope::Views(number), row, row, featured]),
        }
    }
}

/// A `get_or_fill` with one of its options.
fn fill(world: &World, item: Item, dice: &mut Dice) -> Question {
    let history = world.history();
    let answered = history.calls.iter().rev().filter(|call| call.topic == crate::Topic::Read(item));
    let latest = answered.filter_map(|call| call.answer()?.work()).next();
    match (dice.0.u32(..4), latest) {
        (0, _) => Question::get(item).without_waiting(),
        (1, _) => Question::get(item).with("coalesce", "no"),
        (2, Some(work)) => Question::get(item).replacing(work),
        _ => Question::get(item),
    }
}

fn timeout(dice: &mut Dice) -> Duration {
    dice.millis(&[300, 2_000, 4_000, 8_000])
}
