//! Creates and opens `ecs.db`, and makes sure that it is not combined with another database's write-ahead log.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};
use rustix::process::{FlockType, fcntl_getlk};

use crate::error::{Error, OnFile, Result, excerpt, fail};

pub(crate) const FILE_NAME: &str = "ecs.db";
pub(super) const WAL_NAME: &str = "ecs.db-wal";
const WAL_INDEX_NAME: &str = "ecs.db-shm";
pub(super) const PAGE_BYTES: u64 = 8192;
const VERSION: u32 = 1;
/// "ECS" and a space.
const APPLICATION_ID: u32 = 0x4543_5320;
/// Checking a larger database would delay a start for too long.
const MAX_CHECKED_BYTES: u64 = 256 << 20;

/// The file that a connection has open.
#[derive(Debug)]
pub(super) struct DatabaseFile {
    path: PathBuf,
    inode: u64,
}

impl DatabaseFile {
    /// Opens the database in `folder` for writing, and creates it first if there is none.
    pub(super) fn open(folder: &Path) -> Result<(Self, Connection)> {
        // The log is looked at first: another process may be creating both files, and it creates the log second.
        let (path, wal) = (folder.join(FILE_NAME), fs::metadata(folder.join(WAL_NAME)).ok());
        // SQLite would delete the log of an empty file.
        if wal.is_some() && fs::metadata(&path).is_ok_and(|file| file.len() == 0) {
            fail!("{} is damaged: it is empty, but its log is there; restore the folder from a backup", path.display());
        }
        if !path.try_exists().on("read", &path)? {
            if wal.is_some() {
                fail!(
                    "{} is missing, but its log is there; put it back, or to start with an empty one, stop ECS and \
                     remove {WAL_NAME} and {WAL_INDEX_NAME}",
                    path.display()
                );
            }
            create(folder, &path)?;
        }
        let is_after_crash = wal.is_some_and(|wal| wal.len() > 0) && !is_in_use(folder);
        let (file, connection) = Self::connect(folder, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        if connection.is_readonly(rusqlite::MAIN_DB)? {
            fail!("cannot write {}; run this as the user that owns it", path.display());
        }
        if is_after_crash && let Some(fault) = file.find_fault(&connection, "PRAGMA integrity_check(1)") {
            // Closing would otherwise copy the log into the database.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            fail!(
                "ecs.db is damaged ({fault}); if it was restored on its own, remove {WAL_NAME} and {WAL_INDEX_NAME}, \
                 and otherwise restore the folder from a backup"
            );
        }
        connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432")?;
        Ok((file, connection))
    }

    pub(super) fn connect(folder: &Path, access: OpenFlags) -> Result<(Self, Connection)> {
        let path = folder.join(FILE_NAME);
        let inode = fs::metadata(&path).on("read", &path)?.ino();
        let mut connection = Connection::open_with_flags(&path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        // SQLite's own handler backs off to 100 ms, and would seldom catch a busy daemon between two transactions.
        connection.busy_handler(Some(|attempts| {
            std::thread::sleep(Duration::from_millis(1));
            attempts < 60_000
        }))?;
        connection.set_prepared_statement_cache_capacity(64);
        let number = |pragma| connection.query_row(pragma, (), |row| row.get::<_, u32>(0));
        match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
            (APPLICATION_ID, VERSION) => Ok((Self { path, inode }, connection)),
            (APPLICATION_ID, other) => {
                fail!("{} has format {other}, and this program reads format {VERSION}; upgrade it", path.display())
            }
            _ => fail!("{} is damaged: it is not an ECS database; restore the folder from a backup", path.display()),
        }
    }

    /// Fails if the file was deleted or replaced, since all that is then written to it would be lost.
    pub(super) fn check_in_place(&self) -> Result<()> {
        match fs::metadata(&self.path) {
            Ok(file) if file.ino() == self.inode => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error).on("read", &self.path),
            _ => fail!("{} was removed or replaced while in use; stop ECS before a restore", self.path.display()),
        }
    }

    /// Runs one of SQLite's integrity checks, unless the database is large, and returns what it found.
    pub(super) fn find_fault(&self, connection: &Connection, pragma: &str) -> Option<String> {
        if fs::metadata(&self.path).is_ok_and(|file| file.len() > MAX_CHECKED_BYTES) {
            return None;
        }
        let verdict = connection.query_row(pragma, (), |row| row.get::<_, String>(0));
        let verdict = verdict.unwrap_or_else(|error| error.to_string());
        (verdict != "ok").then(|| excerpt(verdict.lines().next_back().unwrap_or_default()).to_string())
    }
}

/// Whether another process has the database open. Each one holds a lock on the log's index.
fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join(WAL_INDEX_NAME))
        .is_ok_and(|index| !matches!(fcntl_getlk(&index, &FlockType::WriteLock.into()), Ok(None)))
}

/// Builds the database under another name, so that an `ecs.db` without tables can only be a damaged one.
fn create(folder: &Path, path: &Path) -> Result<()> {
    let draft = tempfile::Builder::new().prefix(".ecs").permissions(Permissions::from_mode(0o660)).tempfile_in(folder);
    let draft = draft.on("create", path)?.into_temp_path();
    let connection = Connection::open(&draft)?;
    connection.execute_batch(&format!(
        "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL;
         BEGIN; {} {} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;
         PRAGMA journal_mode = WAL",
        include_str!("schema.sql"),
        include_str!("partner_copy.sql")
    ))?;
    connection.close().map_err(|(_, error)| Error::from(error))?;
    match draft.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error).on("create", path),
        _ => File::open(folder).and_then(|folder| folder.sync_all()).on("sync", folder),
    }
}
