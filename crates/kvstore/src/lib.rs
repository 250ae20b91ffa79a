//! Atomic key-value batches with prefix-routed merge operators, on RocksDB or in memory.
