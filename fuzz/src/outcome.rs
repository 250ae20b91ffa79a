//! How a try ends, if it ends well.

/// What a parser made of an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// It found nothing wrong.
    Accepted,
    /// It gave an error.
    Refused,
}

impl Outcome {
    pub(crate) fn of(is_accepted: bool) -> Self {
        if is_accepted { Self::Accepted } else { Self::Refused }
    }
}
