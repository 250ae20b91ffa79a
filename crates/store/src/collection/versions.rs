//! The versions of objects that callers have asked for.
//!
//! Nothing is stored. An object gets a version when it is first asked for one, and loses it with
//! its next change. So a write costs nothing until versions are used, and forgetting one is safe:
//! its condition fails, and the caller tries again.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::Version;
use crate::format::keys::Key;

/// A version lasts at least until so many other objects have been asked for theirs.
const GENERATION: usize = 32 << 10;

/// Two objects with the same one share a version, which a change of either ends.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Fingerprint(u64);

/// The collection's in-flight lock orders the calls for one object.
pub(crate) struct Versions {
    is_used: AtomicBool,
    known: Mutex<Known>,
}

struct Known {
    last: Version,
    young: HashMap<Fingerprint, Version>,
    old: HashMap<Fingerprint, Version>,
}

fn fingerprint(onode: &Key) -> Fingerprint {
    Fingerprint(FixedState::default().hash_one(onode))
}

impl Default for Versions {
    fn default() -> Self {
        let (young, old) = Default::default();
        let known = Known { last: Version::first_of_a_mount(), young, old };
        Self { is_used: AtomicBool::new(false), known: Mutex::new(known) }
    }
}

impl Versions {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().expect("nothing panics with the versions locked")
    }

    pub(crate) fn current(&self, onode: &Key) -> Version {
        self.is_used.store(true, Relaxed);
        let (Known { last, young, old }, object) = (&mut *self.known(), fingerprint(onode));
        let version = young.remove(&object).or_else(|| old.remove(&object)).unwrap_or_else(|| {
            *last = last.next();
            *last
        });
        if young.len() == GENERATION {
            *old = std::mem::take(young);
        }
        young.insert(object, version);
        version
    }

    pub(crate) fn is_current(&self, onode: &Key, version: Version) -> bool {
        let (Known { young, old, .. }, object) = (&*self.known(), fingerprint(onode));
        young.get(&object).or_else(|| old.get(&object)) == Some(&version)
    }

    pub(crate) fn end(&self, changed: impl Iterator<Item = Key>) {
        if self.is_used.load(Relaxed) {
            let Known { young, old, .. } = &mut *self.known();
            for object in changed.map(|onode| fingerprint(&onode)) {
                young.remove(&object);
                old.remove(&object);
            }
        }
    }

    pub(crate) fn end_all(&self) {
        let Known { young, old, .. } = &mut *self.known();
        young.clear();
        old.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::keys::ONODES;

    #[test]
    fn a_version_outlasts_one_generation_and_never_comes_back() {
        let (versions, key) =
            (Versions::default(), |n: usize| Key::new(ONODES, &[&n.to_be_bytes()]));
        let first = versions.current(&key(0));
        (1..=GENERATION).for_each(|n| _ = versions.current(&key(n)));
        assert!(versions.is_current(&key(0), first));
        (GENERATION..=2 * GENERATION).for_each(|n| _ = versions.current(&key(n)));
        assert!(!versions.is_current(&key(0), first));
        assert_ne!(versions.current(&key(0)), first);
    }
}
