//! ITS: a switch for fixed-width socket messages.
