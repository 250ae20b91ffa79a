//! Whether the node has stopped, and why.

use std::fmt::Display;

use tokio::sync::watch;

use crate::error::{Error, ErrorKind, Result};

/// Only the first reason counts. Clones are the same.
#[derive(Clone, Debug, Default)]
pub(super) struct Halt(watch::Sender<Option<Result<()>>>);

impl Halt {
    pub(super) fn ask(&self) {
        self.set(Ok(()));
    }

    pub(super) fn fail(&self, cause: impl Display) -> Error {
        let error = ErrorKind::Stopped.because(format_args!("the node has stopped: {cause}"));
        self.set(Err(error.clone()));
        error
    }

    fn set(&self, outcome: Result<()>) {
        self.0.send_modify(|first| _ = first.get_or_insert(outcome));
    }

    pub(super) fn outcome(&self) -> Option<Result<()>> {
        self.0.borrow().clone()
    }

    pub(super) async fn wait(&self) -> Result<()> {
        drop(self.0.subscribe().wait_for(Option::is_some).await);
        self.outcome().unwrap_or(Ok(()))
    }
}
