//! The hub's state machine.
