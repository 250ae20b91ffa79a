//! The numbers that name a transaction: which sequencer, and which place on it. And a buffer that
//! restores their order.

use std::collections::VecDeque;

/// A transaction's number on its sequencer. The first is 1; the default, 0, is before them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub(crate) u64);

impl Seq {
    /// The number itself.
    pub fn get(self) -> u64 {
        self.0
    }

    /// The number after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A sequencer's number, counted from 0 each time that the engine is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SequencerId(pub(crate) u64);

impl SequencerId {
    /// The one of `threads` that serves this sequencer, always the same.
    pub(crate) fn pick<T>(self, threads: &[T]) -> &T {
        &threads[self.0 as usize % threads.len()]
    }
}

/// Takes a sequencer's items in any order and gives them back in sequence.
pub(crate) struct InOrder<T> {
    next: Seq,
    /// Slot `i` is for `next + i`.
    slots: VecDeque<Option<T>>,
}

impl<T> InOrder<T> {
    pub(crate) fn starting_at(next: Seq) -> Self {
        Self { next, slots: VecDeque::new() }
    }

    pub(crate) fn insert(&mut self, seq: Seq, item: T) {
        let index = seq.0.checked_sub(self.next.0).expect("no item comes twice") as usize;
        if index >= self.slots.len() {
            self.slots.resize_with(index + 1, || None);
        }
        self.slots[index] = Some(item);
    }

    /// The number of the item that [`pop`](Self::pop) would return, if it has arrived.
    pub(crate) fn ready(&self) -> Option<Seq> {
        self.slots.front()?.as_ref().map(|_| self.next)
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.next = self.ready()?.next();
        self.slots.pop_front().flatten()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }
}
