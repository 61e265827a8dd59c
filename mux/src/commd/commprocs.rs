//! The table of this host's commprocs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use imip_wire::commd::{ID_IN_USE, NOT_ENROLLED};
use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Instant, Name};

use super::address::{Label, LabelPattern};
use super::ids::EnrollmentId;
use super::mailbox::Mailbox;
use super::send_state::SendState;

const MAX_COMMPROCS: usize = 1 << 15;

pub(super) struct Commproc {
    pub(super) label: Label,
    link: LinkId,
    /// When it last made a call, or was seen waiting for one's answer.
    pub(super) active_at: Instant,
    pub(super) mailbox: Mailbox,
    pub(super) send_state: SendState,
}

pub(super) struct Commprocs {
    all: BTreeMap<EnrollmentId, Commproc>,
    by_label: BTreeMap<Label, EnrollmentId>,
    by_link: BTreeSet<(LinkId, EnrollmentId)>,
    /// Ids are given out in rotation, so that a late reply to a commproc that has left does not reach its successor.
    last_id: u16,
    /// What all mailboxes hold.
    pub(super) mailbox_bytes: usize,
}

impl Commprocs {
    pub(super) fn new(last_id: u16) -> Self {
        let (all, by_label, by_link) = Default::default();
        Self { all, by_label, by_link, last_id, mailbox_bytes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (EnrollmentId, &Commproc)> {
        self.all.iter().map(|(enrollment, commproc)| (*enrollment, commproc))
    }

    pub(super) fn get_mut(&mut self, enrollment: EnrollmentId) -> Option<&mut Commproc> {
        self.all.get_mut(&enrollment)
    }

    /// Adds a commproc and returns its id. A connection may repeat its own enrollment, which changes nothing.
    pub(super) fn enroll(
        &mut self,
        now: Instant,
        link: LinkId,
        name: Name,
        id: Option<u16>,
        enrollment: EnrollmentId,
    ) -> Result<u16, Failure> {
        let label = match id {
            None | Some(0) => self.free_label(name),
            Some(id) => Label { name, id },
        };
        let id = label.id;
        if self.by_label.contains_key(&label) {
            let in_use = |_| ID_IN_USE.because(format!("{label} is enrolled already; use another id, or 0 for any"));
            self.caller(now, link, label.name.clone(), id).map_err(in_use)?;
        } else if self.all.len() >= MAX_COMMPROCS {
            return Err(Code::OVERLOADED.because(format!("this host has {MAX_COMMPROCS} commprocs, which is the most")));
        } else {
            self.by_label.insert(label.clone(), enrollment);
            self.by_link.insert((link, enrollment));
            let (mailbox, send_state) = Default::default();
            self.all.insert(enrollment, Commproc { label, link, active_at: now, mailbox, send_state });
        }
        Ok(id)
    }

    /// Frees the label of a commproc that is leaving, and takes its mailbox. The commproc itself stays until `remove`.
    pub(super) fn withdraw(&mut self, enrollment: EnrollmentId) -> Option<(Label, Mailbox)> {
        let commproc = self.all.get_mut(&enrollment)?;
        let (label, mailbox) = (commproc.label.clone(), std::mem::take(&mut commproc.mailbox));
        self.release(&label, enrollment);
        Some((label, mailbox))
    }

    pub(super) fn remove(&mut self, enrollment: EnrollmentId) -> Option<Commproc> {
        let commproc = self.all.remove(&enrollment)?;
        self.release(&commproc.label, enrollment);
        self.by_link.remove(&(commproc.link, enrollment));
        debug_assert_eq!(self.by_link.len(), self.all.len());
        Some(commproc)
    }

    /// The commprocs that have neither made a call nor waited in one for `timeout`.
    pub(super) fn idle(&mut self, now: Instant, timeout: Duration) -> Vec<EnrollmentId> {
        let mut idle = Vec::new();
        for (enrollment, commproc) in &mut self.all {
            if commproc.mailbox.is_waiting() || commproc.send_state.is_waiting() {
                commproc.active_at = now;
            } else if commproc.active_at + timeout <= now {
                tracing::info!(commproc = %commproc.label, "no longer enrolled: it was idle for --commd-idle-timeout");
                idle.push(*enrollment);
            }
        }
        idle
    }

    pub(super) fn of_link(&self, link: LinkId) -> Vec<EnrollmentId> {
        self.by_link
            .range((link, EnrollmentId(0))..=(link, EnrollmentId(u64::MAX)))
            .map(|(_, enrollment)| *enrollment)
            .collect()
    }

    /// The commproc that a call names. Only the connection that enrolled it may use it.
    pub(super) fn caller(
        &mut self,
        now: Instant,
        link: LinkId,
        name: Name,
        id: u16,
    ) -> Result<(EnrollmentId, &mut Commproc), Failure> {
        let label = Label { name, id };
        let found = self.by_label.get(&label).and_then(|enrollment| Some((*enrollment, self.all.get_mut(enrollment)?)));
        let (enrollment, commproc) = found.filter(|(_, it)| it.link == link).ok_or_else(|| not_enrolled(&label))?;
        commproc.active_at = now;
        Ok((enrollment, commproc))
    }

    pub(super) fn send_state(&mut self, enrollment: EnrollmentId) -> Option<&mut SendState> {
        self.all.get_mut(&enrollment).map(|commproc| &mut commproc.send_state)
    }

    pub(super) fn mailbox(&mut self, enrollment: EnrollmentId) -> Option<&mut Mailbox> {
        self.all.get_mut(&enrollment).map(|commproc| &mut commproc.mailbox)
    }

    /// Those that match, by name and id.
    pub(super) fn matching<'a>(
        &'a self,
        pattern: &'a LabelPattern,
    ) -> impl Iterator<Item = (EnrollmentId, &'a Commproc)> {
        let range = match &pattern.name {
            Some(name) => {
                let label = |id| Label { name: name.clone(), id };
                self.by_label.range(label(pattern.id)..=label(if pattern.id == 0 { u16::MAX } else { pattern.id }))
            }
            None => self.by_label.range::<Label, _>(..),
        };
        range
            .filter(|(label, _)| pattern.matches(label))
            .filter_map(|(_, enrollment)| Some((*enrollment, self.all.get(enrollment)?)))
    }

    /// Frees a label, unless a successor has it already.
    fn release(&mut self, label: &Label, enrollment: EnrollmentId) {
        if self.by_label.get(label) == Some(&enrollment) {
            self.by_label.remove(label);
        }
    }

    /// There are fewer commprocs than ids, so one is always free.
    fn free_label(&mut self, name: Name) -> Label {
        let mut label = Label { name, id: self.last_id };
        loop {
            label.id = label.id.checked_add(1).unwrap_or(1);
            if !self.by_label.contains_key(&label) {
                self.last_id = label.id;
                return label;
            }
        }
    }
}

pub(super) fn not_enrolled(label: &Label) -> Failure {
    NOT_ENROLLED.because(format!("{label} is not enrolled on this connection, or was idle for too long; enroll it"))
}
