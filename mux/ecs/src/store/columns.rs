//! How the crate's own types are stored in SQLite's columns.

use rusqlite::ToSql;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};

use crate::id::{Link, MessageId, Revision};
use crate::name::NodeName;
use crate::sequencer::Direction;

/// SQLite's integers are signed, so an id is stored with the same bits.
macro_rules! store_ids {
    ($($name:ty),+) => {$(
        impl ToSql for $name {
            fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
                self.0.cast_signed().to_sql(to)
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                value.as_i64().map(|number| Self(number.cast_unsigned()))
            }
        }
    )+};
}
store_ids!(Link, MessageId, Revision);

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

impl ToSql for Direction {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        (*self == Self::Out).to_sql(to)
    }
}
