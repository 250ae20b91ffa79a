//! The two collections of the crowd's objects, and the splits and merges between them.

use bluestore::{ErrorKind, Store, Transaction};
use bluestore_sync::atomic::AtomicU64;
use bluestore_sync::atomic::Ordering::SeqCst;
use bluestore_sync::{Mutex, thread};

use crate::{Name, Violation};

/// All objects are here, except while a split has moved some [`ASIDE`].
pub(super) const HOME: Name = "home";
pub(super) const ASIDE: Name = "aside";

#[derive(Default)]
pub(super) struct Locations {
    /// Goes up when a move begins and when it ends, so it is odd during one.
    moves: AtomicU64,
    /// How many counters are aside after the last move that was acknowledged, and after the last
    /// that was begun.
    aside: Mutex<[u8; 2]>,
}

pub(super) fn is_missing(error: &bluestore::Error) -> bool {
    matches!(error.kind(), ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection)
}

impl Locations {
    /// Calls `call` on one collection after the other, until it finds its object.
    pub(super) fn wherever<T>(
        &self,
        call: impl Fn(Name) -> bluestore::Result<T>,
    ) -> Result<T, Violation> {
        loop {
            let moves = self.moves.load(SeqCst);
            let mut outcomes = [HOME, ASIDE].into_iter().map(&call);
            if let Some(found) = outcomes.find(|it| !it.as_ref().is_err_and(is_missing)) {
                return Ok(found?);
            }
            if moves.is_multiple_of(2) && moves == self.moves.load(SeqCst) {
                return Err(Violation::WrongAnswer("an object is in neither collection".into()));
            }
            thread::yield_now();
        }
    }

    /// Splits off the first `count` counters or, if some are aside, merges them back. If there are
    /// `renames` that take those counters, they stand in for the split.
    pub(super) fn shuffle(
        &self,
        store: &Store,
        count: u8,
        renames: Option<&Transaction>,
    ) -> Result<(), Violation> {
        let [before, _] = *self.aside.lock();
        let after = if before == 0 { count } else { 0 };
        *self.aside.lock() = [before, after];
        self.moves.fetch_add(1, SeqCst);
        let moved = match (after, renames) {
            (0, _) => store.merge_collection(ASIDE, HOME),
            (_, Some(renames)) => store.commit(ASIDE, renames),
            (_, None) => store.split_collection(HOME, ASIDE, |name| name[0] < b'0' + after),
        };
        self.moves.fetch_add(1, SeqCst);
        moved?;
        *self.aside.lock() = [after, after];
        Ok(())
    }

    /// Checks where a mount has found each counter, and goes on from there.
    pub(super) fn recover(&self, found: &[Name]) -> Result<(), Violation> {
        let aside = found.iter().take_while(|&&home| home == ASIDE).count();
        let allowed = std::mem::replace(&mut *self.aside.lock(), [aside as u8; 2]);
        if allowed.contains(&(aside as u8)) && !found[aside..].contains(&ASIDE) {
            return Ok(());
        }
        let wanted = format!("the first {} or {} aside", allowed[0], allowed[1]);
        Err(Violation::WrongAnswer(format!("the counters are in {found:?}, not {wanted}")))
    }
}
