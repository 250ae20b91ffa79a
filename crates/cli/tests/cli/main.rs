//! The commands, run as a user runs them.

mod archive;
mod data;
mod errors;
mod inspect;
mod metadata;
mod names;
mod own_files;
mod sandbox;
mod store;
mod tree;
mod users_files;
