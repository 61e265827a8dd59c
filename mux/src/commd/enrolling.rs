//! Handles `enroll` and `leave`, and ends the enrollments of idle commprocs.

use imip_wire::commd::{Enroll, Enrolled, Leave};
use imip_wire::machine::ReplyTo;
use imip_wire::{Failure, Instant, Typed};

use super::Commd;
use super::commprocs::Commproc;
use super::ids::EnrollmentId;

impl Commd {
    pub(super) fn enroll(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        Enroll { name, id }: Enroll,
    ) -> Result<(), Failure> {
        let enrollment = EnrollmentId(self.number());
        let id = self.commprocs.enroll(now, reply_to.link, name, id, enrollment)?;
        self.out.answer(reply_to, Enrolled { host: self.hosts.own().clone(), id }.to_message());
        Ok(())
    }

    /// Frees the name and closes the mailbox at once. The answer waits for the commproc's last asynchronous messages,
    /// so that it can report their failure.
    pub(super) fn leave(&mut self, now: Instant, reply_to: ReplyTo, Leave { name, id }: Leave) -> Result<(), Failure> {
        let (enrollment, commproc) = self.commprocs.caller(now, reply_to.link, name, id)?;
        commproc.send_state.begin_leave(reply_to);
        self.answer_waiting_calls(enrollment);
        if let Some((label, mailbox)) = self.commprocs.withdraw(enrollment) {
            self.close_mailbox(enrollment, &label, mailbox);
        }
        Ok(())
    }

    /// Fails the messages in the commproc's mailbox. Those that it has sent are still delivered.
    pub(super) fn remove_commproc(&mut self, enrollment: EnrollmentId) {
        let Some(Commproc { label, mailbox, send_state, .. }) = self.commprocs.remove(enrollment) else { return };
        self.close_mailbox(enrollment, &label, mailbox);
        self.close_send_state(enrollment, &label, send_state);
    }

    pub(super) fn sweep_commprocs(&mut self, now: Instant) {
        for enrollment in self.commprocs.idle(now, self.config.idle_timeout) {
            self.remove_commproc(enrollment);
        }
    }
}
