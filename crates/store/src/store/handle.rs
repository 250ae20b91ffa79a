//! How something that lives for a while refers to its store.

use std::ops::Deref;
use std::sync::Arc;

use super::Store;

#[derive(Clone, Debug)]
pub(super) enum Handle<'a> {
    Borrowed(&'a Store),
    Shared(Arc<Store>),
}

impl Deref for Handle<'_> {
    type Target = Store;

    fn deref(&self) -> &Store {
        match self {
            Self::Borrowed(store) => store,
            Self::Shared(store) => store,
        }
    }
}
