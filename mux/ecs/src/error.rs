//! Why something could not be done.

use std::fmt::Display;
use std::path::Path;

pub(crate) use imip_wire::excerpt;

/// A failure, as one line that names the cause and, where there is one, the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self(one_line(&cause.to_string()))
    }

    pub(crate) fn disk_full() -> Self {
        Self::new("cannot write ecs.db: the disk is full; free some space")
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::Error::{FromSqlConversionFailure, IntegralValueOutOfRange, InvalidColumnType};
        use rusqlite::ErrorCode::{DatabaseBusy, DatabaseCorrupt, DiskFull, NotADatabase, SystemIoFailure};
        let unreadable =
            matches!(error, FromSqlConversionFailure(..) | IntegralValueOutOfRange(..) | InvalidColumnType(..));
        Self::new(match error.sqlite_error_code() {
            Some(DiskFull) => return Self::disk_full(),
            Some(SystemIoFailure) => format!("cannot use ecs.db: {error}; check the disk and its free space"),
            Some(DatabaseBusy) => "ecs.db has been locked for a minute; end the program that holds it".to_owned(),
            code if unreadable || matches!(code, Some(DatabaseCorrupt | NotADatabase)) => {
                format!("ecs.db is damaged ({error}); restore the folder from a backup")
            }
            _ => format!("cannot use ecs.db: {error}"),
        })
    }
}

/// Says which file an operation failed on.
pub(crate) trait OnFile<T> {
    /// Fails with "cannot VERB PATH: CAUSE".
    fn on(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> OnFile<T> for Result<T, E> {
    fn on(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|error| Error::new(format!("cannot {verb} {}: {}", path.display(), error.into())))
    }
}

/// Returns an [`Error`] with a formatted cause.
macro_rules! fail {
    ($($cause:tt)*) => {
        return Err($crate::Error::new(format_args!($($cause)*)))
    };
}
pub(crate) use fail;

/// `text` with its control characters spelled out, so that it can neither fake a line nor steer a terminal.
pub(crate) fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// Puts `what` failed before the message of another crate's error.
pub(crate) fn because<E: Display>(what: &'static str) -> impl Fn(E) -> Error {
    move |error| Error::new(format!("{what}: {}", excerpt(&error.to_string())))
}
