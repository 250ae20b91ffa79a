//! Feeds arbitrary bytes to each parser. None may panic, hang, or allocate by a length that it has
//! not checked.
//!
//! A fuzzer never guesses a checksum, so each target mends those of its input first. What a parser
//! accepts is then put to use, since a bad value often does its harm only later.

#![forbid(unsafe_code)]

mod input;
mod outcome;
mod panics;
mod requests;
mod specimen;
mod targets;

use std::alloc::System;

use cap::Cap;
use strum::{Display, EnumString};

pub use self::outcome::Outcome;
use self::targets::{archive, bluefs, cluster, journal, label, nbd, rows, socket};

/// Inputs are a few KiB, and the largest length that any parser allows is 64 MiB.
#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, 512 << 20);

/// A parser.
#[derive(Clone, Copy, Debug, Display, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Target {
    /// The device's label.
    Label,
    /// The journal's head and records, with their batches and deferred writes.
    Journal,
    /// The store's rows.
    Rows,
    /// BlueFS's superblock, snapshot and records.
    BlueFs,
    /// What `bluestore import` reads.
    Archive,
    /// What an NBD client sends.
    Nbd,
    /// What another process sends to a served store.
    Socket,
    /// What clients and other nodes send to a node.
    Cluster,
}

impl Target {
    /// Sound inputs to start from.
    pub fn seeds(self) -> anyhow::Result<Vec<Vec<u8>>> {
        match self {
            Self::Label => label::seeds(),
            Self::Journal => journal::seeds(),
            Self::Rows => rows::seeds(),
            Self::BlueFs => bluefs::seeds(),
            Self::Archive => archive::seeds(),
            Self::Nbd => Ok(nbd::seeds()),
            Self::Socket => socket::seeds(),
            Self::Cluster => cluster::seeds(),
        }
    }

    /// Tries one input. An error is one of the setting, and not the parser's.
    pub fn run(self, input: &[u8]) -> anyhow::Result<Outcome> {
        match self {
            Self::Label => label::run(input),
            Self::Journal => journal::run(input),
            Self::Rows => rows::run(input),
            Self::BlueFs => bluefs::run(input),
            Self::Archive => archive::run(input),
            Self::Nbd => nbd::run(input),
            Self::Socket => socket::run(input),
            Self::Cluster => cluster::run(input),
        }
    }
}
