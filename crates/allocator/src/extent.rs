use std::iter;

/// A run of blocks. Bytes are always a `Range<u64>`, so the two cannot be mixed up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl Extent {
    pub(crate) fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    pub(crate) fn len(self) -> u64 {
        self.end - self.start
    }

    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// What is left before and after `inner`. Either may be empty.
    pub(crate) fn around(self, inner: Self) -> [Self; 2] {
        [Self::new(self.start, inner.start), Self::new(inner.end, self.end)]
    }
}

/// Merges sorted sources that share no block into sorted runs that do not touch.
pub(crate) fn merge_runs<I: Iterator<Item = Extent>>(
    sources: impl IntoIterator<Item = I>,
) -> impl Iterator<Item = Extent> {
    let mut sources: Vec<_> = sources.into_iter().map(Iterator::peekable).collect();
    iter::from_fn(move || {
        let start = sources.iter_mut().filter_map(|source| Some(source.peek()?.start)).min()?;
        let mut end = start;
        while let Some(next) = sources.iter_mut().find_map(|s| s.next_if(|e| e.start == end)) {
            end = next.end;
        }
        Some(Extent::new(start, end))
    })
}
