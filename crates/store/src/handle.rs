//! How something that lives for a while refers to its store.

use std::ops::Deref;
use std::sync::Arc;

#[derive(Debug)]
pub(crate) enum Handle<'a, T: ?Sized> {
    Borrowed(&'a T),
    Shared(Arc<T>),
}

/// A derived one would need `T` to be `Clone`.
impl<T: ?Sized> Clone for Handle<'_, T> {
    fn clone(&self) -> Self {
        match self {
            Self::Borrowed(store) => Self::Borrowed(store),
            Self::Shared(store) => Self::Shared(store.clone()),
        }
    }
}

impl<T: ?Sized> Deref for Handle<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Borrowed(store) => store,
            Self::Shared(store) => store,
        }
    }
}
