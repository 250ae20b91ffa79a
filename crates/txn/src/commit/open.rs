//! From a commit mode to an open log. Nothing after this knows which it is.

use std::sync::Arc;

use super::claim::{self, Claim};
use super::journal::{self, Journal};
use super::kv_log::KvLog;
use super::log::{CommitLog, LogParts};
use super::mode::{CommitMode, LogFactory};
use super::recovered::Recovery;
use crate::error::{Error, Result};
use crate::write::is_whole_sectors;

pub(crate) struct OpenLog {
    pub(crate) log: Arc<dyn CommitLog>,
    pub(crate) claim: Option<Claim>,
    pub(crate) recovery: Recovery,
}

/// Replays the log. Then the key-value store has all that was acknowledged, and all that it has is
/// durable, also what a killed process left unsynced.
pub(crate) fn open(mode: &CommitMode, parts: LogParts) -> Result<OpenLog> {
    let (kv, mut holder) = (parts.kv.clone(), claim::holder(&*parts.kv)?);
    let is_ours =
        |name: &str| matches!(mode, CommitMode::Custom { factory, .. } if factory.name == name);
    let abandoned = holder.take_if(|name| !is_ours(name));
    match &abandoned {
        Some(_) if parts.options.accept_journal_gap => claim::clear(&*kv)?,
        Some(name) => return Err(Error::LogInUse(name.clone())),
        None => {}
    }
    let (log, claim): (Arc<dyn CommitLog>, _) = match mode {
        CommitMode::KvLog => {
            journal::ensure_closed(&*kv)?;
            kv.sync()?;
            (Arc::new(KvLog::new(parts)), None)
        }
        CommitMode::Journal { mark, .. } => (Arc::new(Journal::open(parts, *mark)?), None),
        CommitMode::Custom { factory, .. } => {
            open_custom(factory, parts, holder.is_none()).map(|(log, claim)| (log, Some(claim)))?
        }
    };
    let mut recovery = log.recovery();
    recovery.lost_records += u64::from(abandoned.is_some());
    Ok(OpenLog { log, claim, recovery })
}

fn open_custom(
    factory: &LogFactory,
    parts: LogParts,
    is_new: bool,
) -> Result<(Arc<dyn CommitLog>, Claim)> {
    let kv = parts.kv.clone();
    if !parts.space.is_empty() && !is_whole_sectors(&parts.space, parts.device.geometry()) {
        return Err(Error::BadExtent(parts.space));
    }
    journal::ensure_closed(&*kv)?;
    let claim = Claim::take(kv.clone(), factory.name)?;
    match (factory.open)(parts) {
        Ok(log) => Ok(kv.sync().map(|()| (log, claim))?),
        // A log that has never opened holds nothing, and must not keep others out.
        Err(error) if is_new => claim.give_up().and(Err(error)),
        Err(error) => Err(error),
    }
}
