//! `ecs.db`: the tables and mailboxes of one node, in SQLite. The daemon and any number of commands use it at once.

mod account;
mod aside;
mod errand;
mod messages;
mod partners;
#[cfg(test)]
mod tests;

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, ToSql};

pub(crate) use self::account::Account;
pub(crate) use self::aside::{Aside, Shelf};
pub(crate) use self::errand::Errand;
pub(crate) use self::messages::{Damaged, Stamped};
pub(crate) use self::partners::Partner;
use crate::error::{Error, OnFile, Result, fail};
use crate::message::Tag;
use crate::name::NodeName;
use crate::sequencer::Way;

pub(crate) const FILE_NAME: &str = "ecs.db";
const VERSION: u32 = 1;
/// "ECS" and a space.
const APPLICATION_ID: u32 = 0x4543_5320;

/// One connection to the database.
#[derive(Debug)]
pub(crate) struct Store(Connection);

impl Store {
    /// Opens the database in `folder`, making it first if there is none.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE_NAME);
        if !path.try_exists().on("read", &path)? {
            create(folder, &path)?;
        }
        let store = Self::connect(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        if store.0.is_readonly(rusqlite::MAIN_DB)? {
            fail!("cannot write {}; run this as the user that owns it", path.display());
        }
        store.0.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432")?;
        Ok(store)
    }

    /// A connection for reading large messages beside the daemon's own.
    pub(crate) fn open_reader(folder: &Path) -> Result<Self> {
        Self::connect(&folder.join(FILE_NAME), OpenFlags::SQLITE_OPEN_READ_ONLY)
    }

    fn connect(path: &Path, access: OpenFlags) -> Result<Self> {
        let mut connection = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        // SQLite's own handler backs off to 100 ms, and would seldom catch a busy daemon between two transactions.
        connection.busy_handler(Some(|attempts| {
            std::thread::sleep(Duration::from_millis(1));
            attempts < 60_000
        }))?;
        connection.set_prepared_statement_cache_capacity(64);
        let store = Self(connection);
        let number = |pragma| store.get::<u32>(pragma, ());
        match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
            (Some(APPLICATION_ID), Some(VERSION)) => Ok(store),
            (Some(APPLICATION_ID), Some(other)) => {
                fail!("{} has format {other}, and this program reads format {VERSION}; upgrade it", path.display())
            }
            _ => fail!("{} is damaged: it is not an ECS database; restore the folder from a backup", path.display()),
        }
    }

    /// Makes all that `work` changes durable, or none of it. Work that changes nothing costs no sync.
    pub(crate) fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.run("BEGIN IMMEDIATE", ())?;
        let outcome = work().and_then(|value| self.run("COMMIT", ()).map(|_| value));
        if !self.0.is_autocommit() {
            // The cause of the failure says more than a failure to roll back would.
            let _ = self.run("ROLLBACK", ());
        }
        outcome
    }

    /// Differs from its last value when another connection has written.
    pub(crate) fn foreign_version(&self) -> Result<i64> {
        Ok(self.get("PRAGMA data_version", ())?.unwrap_or(0))
    }

    /// Grows with every row that this connection changes.
    pub(crate) fn changes(&self) -> u64 {
        self.0.total_changes()
    }

    /// Gives the space of deleted messages back to the file system, a little at a time so that others can write.
    pub(crate) fn shrink(&self) -> Result<()> {
        while self.get::<u64>("PRAGMA freelist_count", ())? > Some(0)
            && !self.write(|| self.all("PRAGMA incremental_vacuum(1000)", (), |_| Ok(())))?.is_empty()
        {}
        self.get::<bool>("PRAGMA wal_checkpoint(TRUNCATE)", ()).map(drop)
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.0.prepare_cached(sql)?.execute(params)?)
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.0.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    fn get<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        Ok(self.one(sql, params, |row| row.get(0))?.flatten())
    }

    fn all<T>(&self, sql: &str, params: impl Params, read: impl FnMut(&Row) -> rusqlite::Result<T>) -> Result<Vec<T>> {
        Ok(self.0.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }
}

/// Builds the database under another name, so that an `ecs.db` without tables can only be a damaged one.
fn create(folder: &Path, path: &Path) -> Result<()> {
    let draft = tempfile::Builder::new().prefix(".ecs").permissions(Permissions::from_mode(0o660)).tempfile_in(folder);
    let draft = draft.on("create", path)?.into_temp_path();
    let connection = Connection::open(&draft)?;
    connection.execute_batch(&format!(
        "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL;
         BEGIN; {} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;
         PRAGMA journal_mode = WAL",
        include_str!("schema.sql")
    ))?;
    connection.close().map_err(|(_, error)| Error::from(error))?;
    match draft.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != std::io::ErrorKind::AlreadyExists => {
            Err(failure.error).on("create", path)
        }
        _ => File::open(folder).and_then(|folder| folder.sync_all()).on("sync", folder),
    }
}

impl ToSql for Tag {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        self.0.cast_signed().to_sql(to)
    }
}

impl FromSql for Tag {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(|number| Self(number.cast_unsigned()))
    }
}

impl ToSql for NodeName {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        self.as_str().to_sql(to)
    }
}

impl FromSql for NodeName {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map_err(FromSqlError::other)
    }
}

impl ToSql for Way {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        (*self == Self::Out).to_sql(to)
    }
}
