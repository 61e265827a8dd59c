//! A load generator that measures IMIP beside NATS, Redis and memcached.
