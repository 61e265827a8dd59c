//! The mux's state machine.
