//! No cost grows faster than the mesh.

use imip_sim::scale::{Costs, measure};

#[test]
fn messages_per_link_do_not_grow_with_the_cluster() {
    let (small, large) = (measure(4, 80).unwrap(), measure(12, 240).unwrap());
    let per_link = |costs: Costs| {
        [costs.hub_join, costs.mux_join, costs.clean, costs.idle_second].map(|count| count as f64 / costs.links as f64)
    };
    for (small_cost, large_cost) in per_link(small).into_iter().zip(per_link(large)) {
        assert!(0.0 < large_cost && large_cost <= small_cost * 1.4, "{small:?}\n{large:?}");
    }
    // A begin, an acknowledgement and an end for each other hub, and the clean and its answer. No mux holds a match.
    assert_eq!(large.clean, 3 * 11 + 2);
    // The same for each hub, and for each of the ten muxes that hold the object.
    assert!(large.busy_clean <= 3 * (11 + 10) + 2, "{large:?}");
    assert!(large.time_to_converge.as_secs() < 1, "{large:?}");
}
