//! The bad blocks that a replica knows of, until they are repaired, overwritten or removed.
//!
//! This is kept in memory. After a restart, reads and the scrub find them again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use bluestore::{Bytes, Result, Version};
use parking_lot::Mutex;

use super::view::View;
use crate::model::{LogIndex, Place, Window};

const MOST_KNOWN: usize = 16_384;
const WINDOWS_KEPT: usize = 64;

/// The wait for the next repair of a window starts at this, and doubles twelve times: to an hour.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const DOUBLINGS: u32 = 12;

#[derive(Default)]
pub(crate) struct Damage {
    /// By the start of each window.
    known: Mutex<BTreeMap<Place, Known>>,
    /// What the latest `Repair` entries have read, for the peers.
    windows: Mutex<VecDeque<(LogIndex, Window)>>,
}

#[derive(Clone, Copy, Default)]
struct Known {
    /// The object's, when the window was last read.
    version: Option<Version>,
    /// The bad blocks that a repair has left.
    lost: usize,
    attempts: u32,
    next_attempt: Option<Instant>,
}

impl Damage {
    /// Has each window that the range touches looked at.
    pub(super) fn suspect(&self, object: &Bytes, range: Range<u64>) {
        let mut known = self.known.lock();
        let windows = (Window::around(range.start).start..range.end).step_by(Window::SIZE as usize);
        for offset in windows.take(MOST_KNOWN.saturating_sub(known.len())) {
            known.entry(Place { object: object.clone(), offset }).or_default();
        }
    }

    /// Reads around any bad blocks, and notes them.
    pub(super) fn read(&self, view: View<'_>, object: &Bytes, range: Range<u64>) -> Result<Window> {
        let window = view.window(object, range)?;
        window.bad.iter().for_each(|&block| self.suspect(object, block..block + 1));
        Ok(window)
    }

    pub(super) fn note_repair(&self, object: Bytes, offset: u64, lost: usize) {
        let place = Place { object, offset };
        match lost {
            0 => _ = self.known.lock().remove(&place),
            _ => _ = self.known.lock().entry(place).and_modify(|known| known.lost = lost),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.known.lock().is_empty()
    }

    pub(crate) fn lost_blocks(&self) -> u64 {
        self.known.lock().values().map(|known| known.lost as u64).sum()
    }

    /// Forgets the windows that are whole again, and gives those whose repair is to be tried now.
    pub(super) fn take_due(&self, view: View<'_>) -> Result<Vec<Place>> {
        let (all, mut due) = (self.known.lock().clone(), Vec::new());
        for (place, known) in all {
            let version = Some(view.store.version(view.state, &place.object)?);
            let is_due = known.next_attempt.is_none_or(|then| then <= Instant::now());
            if (is_due || version != known.version)
                && view.window(&place.object, Window::around(place.offset))?.bad.is_empty()
            {
                self.known.lock().remove(&place);
            } else if let Some(known) = self.known.lock().get_mut(&place) {
                known.version = version;
                if is_due {
                    let wait = FIRST_WAIT * (1 << known.attempts.min(DOUBLINGS));
                    (known.attempts, known.next_attempt) =
                        (known.attempts + 1, Some(Instant::now() + wait));
                    due.push(place);
                }
            }
        }
        Ok(due)
    }

    pub(super) fn keep_window(&self, index: LogIndex, window: Window) {
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS_KEPT - 1);
        windows.push_front((index, window));
    }

    pub(crate) fn window_of(&self, index: LogIndex) -> Option<Window> {
        self.windows.lock().iter().find(|(at, _)| *at == index).map(|(_, window)| window.clone())
    }
}
