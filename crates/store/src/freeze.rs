//! What names the content of a frozen object.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// Given to an object when it is [frozen](crate::Transaction::freeze), and kept by its backups. So
/// two objects with the same one hold the same, even in different stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FreezeId {
    /// Since 1970.
    microseconds: u64,
    random: u64,
}

impl FreezeId {
    /// One that nothing else has.
    pub fn random() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { microseconds: now.as_micros() as u64, random: random_number() }
    }

    /// When it was made, by the clock of the machine that made it.
    pub fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.microseconds)
    }

    /// Reads what it displays as.
    pub fn parse(text: &str) -> Option<Self> {
        let (microseconds, random) = text.split_once('-')?;
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Self { microseconds: number(microseconds)?, random: number(random)? })
    }
}

impl fmt::Display for FreezeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:016x}", self.microseconds, self.random)
    }
}

/// From the system's generator, so that a restored machine does not repeat it.
pub(crate) fn random_number() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}
