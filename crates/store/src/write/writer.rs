//! One collection's write path. The other files of this module add its stages.

use std::sync::Arc;

use super::policy::WritePolicy;
use crate::collection::Collection;
use crate::shared::Shared;
use crate::{Version, txn};

/// Whatever it publishes or submits goes to this one collection, in the order of its writer's lock.
#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) name: &'a str,
    pub(crate) collection: &'a Arc<Collection>,
    pub(crate) policy: WritePolicy,
}

/// A transaction that is readable, and has its place in the sequencer.
pub(crate) struct Queued<'a> {
    pub(crate) inner: txn::Queued<'a>,
    /// What it gave the objects that it changed.
    pub(crate) version: Option<Version>,
}
