//! Ordered, atomic, durable transactions over a block device and a key-value store.
