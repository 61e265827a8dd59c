//! Runs a mux and a mid against the shared table under loom. The mid must never find a cleaned copy valid.
#![cfg(test)]

/// Stands in for `imip_wire::Instant`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Instant(u64);

impl Instant {
    fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    fn as_nanos(self) -> u64 {
        self.0
    }
}

/// The models for one variant of the table's logic. `$verdict` is that of the model that a mutant must fail.
macro_rules! models {
    ($variant:ident $(, #[$verdict:meta])?) => {
        #[allow(dead_code, private_interfaces)]
        mod $variant {
            include!(concat!(env!("OUT_DIR"), "/", stringify!($variant), ".rs"));

            const NOW: Instant = Instant(10);
            const LATER: Instant = Instant(20);

            /// A mid has a copy from a table with this lease. With `tells`, the clean is confirmed by a message that
            /// the mux sends after `change`. Without, it was confirmed earlier, while the mux had no lease.
            fn model(lease: Instant, change: fn(&GenerationTable), tells: bool) {
                loom::model(move || {
                    let words: Vec<_> = (0..=FIRST_SLOT_WORD).map(|_| AtomicU64::new(0)).collect();
                    let table = GenerationTable::new(Arc::new(words));
                    table.set_lease(lease);
                    let copy = table.stamp(0, LATER).unwrap();
                    let is_valid = |table: &GenerationTable| copy.is_valid(|index| table.load(index), || NOW);
                    assert_eq!(is_valid(&table), lease > NOW);
                    let (mux_table, (socket, inbox)) = (table.clone(), loom::sync::mpsc::channel());
                    let mux = loom::thread::spawn(move || {
                        change(&mux_table);
                        socket.send(()).unwrap();
                    });
                    if tells {
                        inbox.recv().unwrap();
                    }
                    assert!(!is_valid(&table), "a cleaned copy was served");
                    if !tells {
                        inbox.recv().unwrap();
                    }
                    mux.join().unwrap();
                });
            }

            #[test]
            fn a_generation_that_is_raised_before_the_acknowledgement_is_seen() {
                model(LATER, |table| table.raise(0), true);
            }

            #[test]
            fn a_lease_that_is_ended_before_it_is_released_is_seen() {
                model(LATER, |table| table.set_lease(Instant(0)), true);
            }

            #[test]
            $(#[$verdict])?
            fn a_new_lease_is_never_seen_without_the_cleans_that_were_missed_before_it() {
                let catch_up = |table: &GenerationTable| {
                    table.raise(0);
                    table.set_lease(LATER);
                };
                model(Instant(0), catch_up, false);
            }
        }
    };
}

models!(real);
models!(relaxed_stores, #[should_panic(expected = "a cleaned copy was served")]);
models!(relaxed_loads, #[should_panic(expected = "a cleaned copy was served")]);
models!(generation_before_lease, #[should_panic(expected = "a cleaned copy was served")]);
