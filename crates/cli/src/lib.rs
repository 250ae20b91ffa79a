//! The bluestore command.
