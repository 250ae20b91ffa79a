//! The parts of a state that are also kept in memory, so that async code need not wait for the store.

use std::collections::HashMap;
use std::io;

use bluestore::Table;

use super::names::{COLLECTIONS, SCRUB, STATE};
use super::view::View;
use crate::model::{ScrubProgress, decode};

#[derive(Default)]
pub(super) struct Settings {
    pub(super) quotas: HashMap<String, u64>,
    pub(super) scrub: ScrubProgress,
}

impl Settings {
    pub(super) fn load(view: View<'_>) -> io::Result<Self> {
        let mut quotas = HashMap::new();
        for row in view.entries(COLLECTIONS.as_bytes(), Table::Omap) {
            if let Some((collection, quota)) = Some(row?).filter(|(_, quota)| !quota.is_empty()) {
                quotas.insert(String::from_utf8_lossy(&collection).into(), decode(&quota)?);
            }
        }
        let scrub =
            view.store.attr_get(view.state, STATE, SCRUB)?.map(|it| decode(&it)).transpose()?;
        Ok(Self { quotas, scrub: scrub.unwrap_or_default() })
    }
}
