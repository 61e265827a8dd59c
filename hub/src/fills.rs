//! Where a `get_or_fill` goes from this hub.

use imip_cache::{Caller, Question};
use imip_wire::machine::{LinkId, RequestId};
use imip_wire::{Instant, Key, Name, PeerUptime, stable_hash};

use crate::{Hub, Purpose};

impl Hub {
    /// Sends a miss to its key's home hub, or gives its asker the turn if that is this hub.
    pub(crate) fn send_fill(&mut self, now: Instant, id: RequestId) {
        let Some(pending) = self.requests.get(id) else { return };
        let home = self.home_of(&pending.request.key).filter(|_| pending.caller == Caller::Mux);
        let home = home.map(|link| (link, PeerUptime::default()));
        let question = self.requests.send_fill(&mut self.out, &mut self.cache, now, id, home);
        self.ask_about_fill(id, question);
    }

    pub(crate) fn ask_about_fill(&mut self, id: RequestId, question: Option<Question>) {
        if let Some(Question { link, message, deadline }) = question {
            self.references.ask(&mut self.out, link, message, deadline, Purpose::Fill(id));
        }
    }

    /// The link to a key's home, unless that is this hub. The home is chosen by rendezvous hashing over the hubs that
    /// cache. Hubs that disagree about it cost a second computation and nothing else.
    fn home_of(&self, key: &Key) -> Option<LinkId> {
        let key_hash = stable_hash([key.as_str()]).to_le_bytes();
        let rank = |hub: &Name| stable_hash([&key_hash, hub.as_str().as_bytes()]);
        let is_caching =
            |hub: &Name| self.gossip.record(hub).is_some_and(|it| it.head.not_caching.is_none() && !it.head.draining);
        let others = self
            .links
            .hubs
            .iter()
            .filter(|(_, hub)| hub.connection.is_current() && !hub.is_leaving && is_caching(&hub.name));
        let ranked = others.map(|(link, hub)| (rank(&hub.name), Some(*link)));
        ranked.chain([(rank(&self.config.name), None)]).min()?.1
    }
}
