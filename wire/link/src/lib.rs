//! IMIP's connections: Unix sockets, QUIC, TLS, identities and names.
