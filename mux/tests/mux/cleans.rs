//! The order in which a mux passes its mids' cleans to the hub.

use imip_wire::{Kind, Message};

use crate::{HUB, linked_mux, tell};

#[test]
fn a_clean_passes_the_flood_of_another_mid() {
    for (type_bytes, window) in [(1, 256), (40 << 10, 2)] {
        let (mut mux, [flooder, other]) = linked_mux();
        let mut cleans_after = |link, message| tell(&mut mux, link, message, &Kind::CacheClean);
        let flood = Message::new(Kind::CacheClean).with("type", "x".repeat(type_bytes));
        let at_hub: Vec<Message> = (0..window + 9).flat_map(|_| cleans_after(flooder, flood.clone())).collect();
        assert_eq!(at_hub.len(), window);
        assert_eq!(cleans_after(other, Message::new(Kind::CacheClean).with("type", "user")), []);
        let next = cleans_after(HUB, Message::new(Kind::Cleaned).answering(at_hub[0].my_ref.clone()));
        assert_eq!(next[0].fields.get("type"), Some("user"));
    }
}
