//! ECS: durable, ordered, encrypted messages between nodes.
