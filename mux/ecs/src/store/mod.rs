//! `ecs.db`: the tables and mailboxes of one node, in SQLite. The daemon and any number of commands use it at once.

mod admin_tasks;
mod columns;
mod connection;
mod dead_letters;
mod file;
mod gaps;
mod ledger;
mod messages;
mod partners;
mod space;
#[cfg(test)]
mod tests;

pub(crate) use self::admin_tasks::AdminTask;
pub(crate) use self::connection::Store;
pub(crate) use self::dead_letters::{DeadLetter, DeadLetterBox};
pub(crate) use self::file::FILE_NAME;
pub(crate) use self::ledger::StoreLedger;
pub(crate) use self::messages::{Damaged, StoredMessage};
pub(crate) use self::partners::Partner;
