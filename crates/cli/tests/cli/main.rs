//! The commands, run as a user runs them.

mod archive;
mod closed_pipes;
mod data;
mod errors;
mod escapes;
mod inspect;
mod metadata;
mod names;
mod nbd_client;
mod ordinary_files;
mod own_files;
mod read_only;
mod replay;
mod salvage;
mod sandbox;
mod served;
mod slips;
mod store;
mod tree;
mod unwritable_folders;
mod users_files;
mod whole;
