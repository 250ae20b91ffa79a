//! A transactional object store for a raw block device.
