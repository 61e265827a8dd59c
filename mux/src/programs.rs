//! Notices when different programs serve one type, which is usually a process that someone forgot to stop.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Bounds on what a status reports.
const MAX_TYPES: usize = 16;
const MAX_PROGRAMS: usize = 8;

/// Names the program that a process runs, such that all workers of one application have the same name.
pub type ProgramNamer = fn(pid: i32) -> Option<String>;

/// The process behind a mid.
#[derive(Default)]
pub(crate) struct Process {
    uid: u32,
    pid: Option<i32>,
    /// Looked up when it is first needed, which for most mids is never.
    program: OnceCell<Option<String>>,
}

impl Process {
    pub(crate) fn new(uid: u32, pid: Option<i32>) -> Self {
        Self { uid, pid, program: OnceCell::new() }
    }

    fn program(&self, namer: ProgramNamer) -> Option<&str> {
        self.program.get_or_init(|| self.pid.and_then(namer)).as_deref()
    }
}

/// The types that different programs serve, each with a description of those programs.
pub(crate) fn rivals<'a>(
    mids: impl Iterator<Item = (&'a Process, &'a [Arc<str>])>,
    namer: ProgramNamer,
) -> BTreeMap<String, Vec<String>> {
    let mut by_type: BTreeMap<&str, BTreeMap<_, &Process>> = BTreeMap::new();
    for (process, kinds) in mids {
        for kind in kinds {
            by_type.entry(kind).or_default().insert((process.pid, process.uid), process);
        }
    }
    let shared = by_type.into_iter().filter(|(_, processes)| processes.len() > 1);
    let described = shared
        .map(|(kind, processes)| (kind.to_owned(), describe(&processes.into_values().collect::<Vec<_>>(), namer)));
    described.filter(|(_, programs)| programs.len() > 1).take(MAX_TYPES).collect()
}

/// One description for each program. Processes that cannot be named are told apart only by their user.
fn describe(processes: &[&Process], namer: ProgramNamer) -> Vec<String> {
    let (named, unnamed): (Vec<&Process>, _) = processes.iter().partition(|process| process.program(namer).is_some());
    let strangers = unnamed.into_iter().filter(|process| named.iter().all(|other| other.uid != process.uid));
    let mut programs = BTreeMap::new();
    for process in named.iter().copied().chain(strangers) {
        let name = process.program(namer).map_or_else(|| format!("a program of user {}", process.uid), str::to_owned);
        programs.entry(name).or_insert(process.pid);
    }
    let described = programs.into_iter().take(MAX_PROGRAMS).map(|(name, pid)| match pid {
        Some(pid) => format!("{name} (process {pid})"),
        None => name,
    });
    described.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each mid is its user, its process and the type that it serves. Processes from 100 up cannot be named.
    fn found(mids: &[(u32, i32, &str)]) -> Vec<String> {
        let mids: Vec<_> =
            mids.iter().map(|(uid, pid, kind)| (Process::new(*uid, Some(*pid)), [Arc::from(*kind)])).collect();
        let namer: ProgramNamer = |pid| (pid < 100).then(|| if pid < 10 { "shop" } else { "date" }.to_owned());
        rivals(mids.iter().map(|(process, kinds)| (process, &kinds[..])), namer).into_values().flatten().collect()
    }

    #[test]
    fn workers_of_one_program_and_programs_with_their_own_types_are_no_rivals() {
        assert_eq!(found(&[(1, 1, "object"), (1, 2, "object"), (1, 100, "object"), (1, 10, "clock")]), [""; 0]);
    }

    #[test]
    fn rivals_are_told_apart_by_name_or_else_by_user() {
        assert_eq!(
            found(&[(1, 1, "object"), (1, 2, "object"), (1, 10, "object")]),
            ["date (process 10)", "shop (process 1)"]
        );
        assert_eq!(found(&[(1, 100, "object"), (1, 101, "object"), (2, 102, "object")]).len(), 2);
    }
}
