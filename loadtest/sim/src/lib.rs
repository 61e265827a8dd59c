//! A deterministic simulator that runs the real hub and mux state machines.
