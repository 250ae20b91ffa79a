//! The engine's threads, a file for each loop.

pub(crate) mod checkpoint;
pub(crate) mod finisher;
pub(crate) mod kv_apply;
pub(crate) mod kv_finalize;
pub(crate) mod kv_sync;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::shared::Shared;
use crate::{Error, Result};

type Body = Box<dyn FnOnce(&Shared) -> Result<()> + Send>;

/// A thread to be. Its loop returns when the engine stops; its error or panic stops the engine.
pub(crate) struct Worker {
    name: &'static str,
    body: Body,
}

impl Worker {
    pub(crate) fn new(
        name: &'static str,
        body: impl FnOnce(&Shared) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { name, body: Box::new(body) }
    }

    pub(crate) fn spawn(self, shared: Arc<Shared>) -> Result<JoinHandle<()>> {
        spawn(self.name, move || drop(shared.guard(self.name, || (self.body)(&shared))))
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(body).map_err(Error::start)
}
