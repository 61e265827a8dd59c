//! `imipctl inspect` with the URL of a page.

use super::{PAGE, Site};
use crate::harness::until;

#[test]
fn inspect_finds_a_page_by_its_url_through_a_mux_or_a_hub() {
    let site = Site::<1>::new("");
    site.warm("GET /item/a%20b?c=1", PAGE, "page");
    site.warm("GET /", PAGE, "page");
    let inspect = |node, arguments: &str| site.cluster.control(node, &format!("inspect {arguments}"));
    for node in [&site.muxes[0], &site.hub] {
        for url in ["http://shop.test/item/a%20b?c=1", "https://Shop.test:443/item/a%20b?c=1#top", "http://shop.test"] {
            let said = inspect(node, url).ok();
            assert!(said.contains("  cached: ") && said.contains("item%207"), "{url}: {said}");
        }
        for other in ["http://shop.test/other", "http://shop.test/ --site blog", "http://shop.test/ --deployment vic"] {
            assert!(!inspect(node, other).ok().contains("  cached: "), "{other}");
        }
    }
    site.through(0, "GET /cart", "200\ncache-control: private", "mine");
    until("it says why", || inspect(&site.muxes[0], "http://shop.test/cart").ok().contains("could not be shared"));
    inspect(&site.hub, "object").fails(2, "give a type and the words");
}
