//! Which hubs and servers exist, how busy they are and how to reach them.
