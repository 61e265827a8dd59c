//! Commands that need the network wait in the database until the daemon runs them.

use super::connection::Store;
use crate::error::Result;
use crate::message::Span;
use crate::name::NodeName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum AdminTask {
    Check,
    Resync,
    ReSend(Vec<Span>),
}

impl Store {
    pub(crate) fn add_admin_task(&self, node: &NodeName, admin_task: &AdminTask) -> Result<()> {
        let task = match admin_task {
            AdminTask::Check => "check".to_owned(),
            AdminTask::Resync => "resync".to_owned(),
            AdminTask::ReSend(spans) => Span::list(spans),
        };
        self.run("REPLACE INTO errand VALUES (?, ?)", (node, task)).map(drop)
    }

    pub(crate) fn pop_admin_tasks(&self) -> Result<Vec<(NodeName, AdminTask)>> {
        let tasks: Vec<(NodeName, String)> =
            self.all("DELETE FROM errand WHERE true RETURNING node, task", (), |row| Ok((row.get(0)?, row.get(1)?)))?;
        let read = |task: &str| match task {
            "check" => Some(AdminTask::Check),
            "resync" => Some(AdminTask::Resync),
            spans => Span::parse_list(spans).ok().map(AdminTask::ReSend),
        };
        Ok(tasks.into_iter().filter_map(|(node, task)| Some((node, read(&task)?))).collect())
    }
}
