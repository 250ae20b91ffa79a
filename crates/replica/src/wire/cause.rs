//! Errors of the transport, as text.

use std::error::Error;

/// The innermost cause. The layers around it say no more than "transport error".
pub(super) fn root_cause(error: &dyn Error) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
