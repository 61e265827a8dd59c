//! The commprocs of this host, from `enroll` to `leave`.

use std::collections::{BTreeMap, BTreeSet};

use imip_wire::commd::{Enroll, Enrolled, ID_IN_USE, Leave, NOT_ENROLLED};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::{Code, Failure, Instant, Name, Typed};

use super::address::{Label, LabelPattern};
use super::mailbox::Mailbox;
use super::sending::SendState;
use super::{Commd, EnrollmentId};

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
    pub(super) all: BTreeMap<EnrollmentId, Commproc>,
    by_label: BTreeMap<Label, EnrollmentId>,
    by_link: BTreeSet<(LinkId, EnrollmentId)>,
    /// Ids go round, so that a late reply to a commproc that has left does not reach its successor.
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

    pub(super) fn of_link(&self, link: LinkId) -> Vec<EnrollmentId> {
        self.by_link.range((link, 0)..=(link, EnrollmentId::MAX)).map(|(_, enrollment)| *enrollment).collect()
    }

    /// The commproc that a call speaks for, which only its own connection can.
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

impl Commd {
    pub(super) fn enroll(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        Enroll { name, id }: Enroll,
    ) -> Result<(), Failure> {
        let label = match id {
            None | Some(0) => self.commprocs.free_label(name),
            Some(id) => Label { name, id },
        };
        let enrolled = Enrolled { host: self.hosts.own().clone(), id: label.id };
        if self.commprocs.by_label.contains_key(&label) {
            let in_use = |_| ID_IN_USE.because(format!("{label} is enrolled already; use another id, or 0 for any"));
            self.commprocs.caller(now, reply_to.link, label.name.clone(), label.id).map_err(in_use)?;
        } else if self.commprocs.all.len() >= MAX_COMMPROCS {
            return Err(Code::OVERLOADED.because(format!("this host has {MAX_COMMPROCS} commprocs, which is the most")));
        } else {
            let (enrollment, link) = (self.number(), reply_to.link);
            self.commprocs.by_label.insert(label.clone(), enrollment);
            self.commprocs.by_link.insert((link, enrollment));
            let (mailbox, send_state) = Default::default();
            self.commprocs.all.insert(enrollment, Commproc { label, link, active_at: now, mailbox, send_state });
        }
        self.out.answer(reply_to, enrolled.to_message());
        Ok(())
    }

    /// The label and the mailbox go at once. Only the answer waits, until the latest asynchronous messages have had
    /// their chance to fail.
    pub(super) fn leave(&mut self, now: Instant, reply_to: ReplyTo, Leave { name, id }: Leave) -> Result<(), Failure> {
        let (enrollment, commproc) = self.commprocs.caller(now, reply_to.link, name, id)?;
        commproc.send_state.leaving = Some(reply_to);
        self.answer_waiting_calls(enrollment);
        if let Some(commproc) = self.commprocs.all.get_mut(&enrollment) {
            let (label, mailbox) = (commproc.label.clone(), std::mem::take(&mut commproc.mailbox));
            self.commprocs.release(&label, enrollment);
            self.close_mailbox(enrollment, &label, mailbox);
        }
        Ok(())
    }

    /// Tells the senders of what it had not taken. What it has sent goes on without it.
    pub(super) fn remove_commproc(&mut self, enrollment: EnrollmentId) {
        let Some(Commproc { label, link, mailbox, send_state, .. }) = self.commprocs.all.remove(&enrollment) else {
            return;
        };
        self.commprocs.release(&label, enrollment);
        self.commprocs.by_link.remove(&(link, enrollment));
        self.close_mailbox(enrollment, &label, mailbox);
        self.close_send_state(enrollment, &label, send_state);
    }

    pub(super) fn sweep_commprocs(&mut self, now: Instant) {
        let mut idle = Vec::new();
        for (enrollment, commproc) in &mut self.commprocs.all {
            if commproc.mailbox.is_waiting() || commproc.send_state.is_waiting() {
                commproc.active_at = now;
            } else if commproc.active_at + self.config.idle_timeout <= now {
                tracing::info!(commproc = %commproc.label, "no longer enrolled: it was idle for --commd-idle-timeout");
                idle.push(*enrollment);
            }
        }
        idle.into_iter().for_each(|enrollment| self.remove_commproc(enrollment));
    }
}
