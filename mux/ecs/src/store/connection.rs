//! A connection to `ecs.db`, and its transactions. The other files of this folder add the queries for their tables.

use std::path::Path;

use rusqlite::types::FromSql;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};

use super::file::DatabaseFile;
use super::space::Space;
use crate::error::{Error, Result, fail};

/// One connection to the database.
#[derive(Debug)]
pub(crate) struct Store {
    pub(super) connection: Connection,
    file: DatabaseFile,
    space: Space,
    /// Whether the database has the table `partner_copy`.
    pub(super) has_copies: bool,
}

impl Store {
    /// Opens the database in `folder`, making it first if there is none.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let space = Space::new(folder);
        // Even opening the database takes a little space.
        space.release_if_full();
        let (file, connection) = DatabaseFile::open(folder)?;
        let mut store = Self { has_copies: has_copies(&connection)?, connection, file, space };
        if !store.has_copies {
            // On a full disk this fails, and the database must still open so that messages can be deleted.
            let upgrade = || {
                store.connection.execute_batch(include_str!("partner_copy.sql"))?;
                store.allow_present_gaps()
            };
            store.has_copies = store.write(upgrade).is_ok();
        }
        Ok(store)
    }

    /// A connection for reading large messages beside the daemon's own.
    pub(crate) fn open_reader(folder: &Path) -> Result<Self> {
        let (file, connection) = DatabaseFile::connect(folder, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Ok(Self { has_copies: has_copies(&connection)?, connection, file, space: Space::new(folder) })
    }

    /// Makes all that `work` changes durable, or none of it. Work that changes nothing costs no sync.
    pub(crate) fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.space.begin(&self.connection);
        self.run("BEGIN IMMEDIATE", ())?;
        let outcome = work().and_then(|value| {
            self.check_in_place()?;
            // A quota can fill up while the disk still reports free space.
            self.run("COMMIT", ()).inspect_err(|error| _ = *error == Error::disk_full() && self.space.release())?;
            Ok(value)
        });
        if !self.connection.is_autocommit() {
            // The cause of the failure says more than a failure to roll back would.
            let _ = self.run("ROLLBACK", ());
        }
        outcome
    }

    /// Call this in a transaction before storing `bytes` of new messages. It fails if the disk is nearly full.
    pub(crate) fn claim_space(&self, bytes: usize) -> Result<()> {
        self.space.claim(&self.connection, bytes)
    }

    /// How many messages one transaction should delete: `most`, or fewer if the disk is nearly full.
    pub(crate) fn removal_step(&self, most: u64) -> u64 {
        self.space.step(most)
    }

    /// Fails if `ecs.db` is no longer the file that this connection has open.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        self.file.check_in_place()
    }

    /// Fails if the messages disagree with their index, through which no message could then be found reliably.
    pub(crate) fn check_index(&self) -> Result<()> {
        match self.file.find_fault(&self.connection, "PRAGMA integrity_check(message)") {
            Some(fault) => fail!("ecs.db is damaged ({fault}); restore the folder from a backup"),
            None => Ok(()),
        }
    }

    /// Differs from its last value when another connection has written.
    pub(crate) fn foreign_version(&self) -> Result<i64> {
        Ok(self.get("PRAGMA data_version", ())?.unwrap_or(0))
    }

    /// Grows with every row that this connection changes.
    pub(crate) fn changes(&self) -> u64 {
        self.connection.total_changes()
    }

    /// Gives the space of deleted messages back to the file system, a little at a time so that others can write.
    pub(crate) fn shrink(&self) -> Result<()> {
        while self.write(|| self.space.vacuum(&self.connection))? > 0 {}
        self.get::<bool>("PRAGMA wal_checkpoint(TRUNCATE)", ()).map(drop)
    }

    pub(super) fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    pub(super) fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    pub(super) fn get<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        Ok(self.one(sql, params, |row| row.get(0))?.flatten())
    }

    pub(super) fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }
}

fn has_copies(connection: &Connection) -> Result<bool> {
    Ok(connection.table_exists(None, "partner_copy")?)
}
