//! In-memory free space allocators for block devices.
