//! Commands that need the network wait in the database until the daemon runs them.

use super::Store;
use crate::error::Result;
use crate::message::Span;
use crate::name::NodeName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Errand {
    Check,
    Resync,
    ReSend(Vec<Span>),
}

impl Store {
    pub(crate) fn add_errand(&self, node: &NodeName, errand: &Errand) -> Result<()> {
        let task = match errand {
            Errand::Check => "check".to_owned(),
            Errand::Resync => "resync".to_owned(),
            Errand::ReSend(spans) => Span::list(spans),
        };
        self.run("REPLACE INTO errand VALUES (?, ?)", (node, task)).map(drop)
    }

    pub(crate) fn take_errands(&self) -> Result<Vec<(NodeName, Errand)>> {
        let tasks: Vec<(NodeName, String)> =
            self.all("DELETE FROM errand WHERE true RETURNING node, task", (), |row| Ok((row.get(0)?, row.get(1)?)))?;
        let read = |task: &str| match task {
            "check" => Some(Errand::Check),
            "resync" => Some(Errand::Resync),
            spans => Span::parse_list(spans).ok().map(Errand::ReSend),
        };
        Ok(tasks.into_iter().filter_map(|(node, task)| Some((node, read(&task)?))).collect())
    }
}
