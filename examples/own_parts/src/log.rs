//! A commit log that flushes a group's data, and then a record with its rows.

use bluestore::Purpose::Journal;
use bluestore::blockdev::IoContext;
use bluestore::kvstore::Batch;
use bluestore::txn::{CommitLog, Group, LOG_PREFIX, LogParts, Result};
use twox_hash::XxHash3_64 as Hash;

/// A random seed for checksums, so that older records fail theirs, and the next record's offset.
type Next = (u64, usize);

pub(crate) struct RedoLog(LogParts, std::sync::Mutex<Next>);

pub(crate) fn open(on: LogParts) -> Result<RedoLog> {
    let mut io = IoContext::tagged(Journal);
    io.read(on.space.start, (on.space.end - on.space.start) as usize);
    let space = on.device.run(io)?.remove(0);
    // A record's rows say where the next one is, so none is replayed twice.
    while let Some(row) = on.kv.get(LOG_PREFIX, b"next")?
        && let Ok((seed, at)) = postcard::from_bytes::<Next>(&row)
        && let Ok((sum, rows)) = postcard::from_bytes::<(u64, &[u8])>(&space[at..])
        && sum == Hash::oneshot_with_seed(seed, rows)
    {
        on.kv.submit(&Batch::from_bytes(rows.to_vec())?)?;
    }
    start_again(&on, Batch::new()).map(|next| RedoLog(on, next.into()))
}

/// Makes `rows` and all before them durable in the key-value store, which frees the log's space.
fn start_again(on: &LogParts, mut rows: Batch) -> Result<Next> {
    let next = (fastrand::u64(..), 0);
    rows.set(LOG_PREFIX, b"next", &postcard::to_stdvec(&next).unwrap());
    Ok(on.kv.submit_sync(&rows).map(|()| next)?)
}

impl CommitLog for RedoLog {
    fn write(&self, group: &mut Group) -> Result<()> {
        self.0.device.run(group.take_writes())?;
        Ok(self.0.device.flush_for(group.flush_purpose())?)
    }

    fn sync(&self, group: &mut Group) -> Result<()> {
        let (on, mut next) = (&self.0, self.1.lock().unwrap());
        let ((seed, at), mut rows) = (*next, group.take_rows(on.kv.router())?);
        next.1 += (rows.as_bytes().len() + 64).next_multiple_of(4096);
        if on.space.start + next.1 as u64 > on.space.end {
            return start_again(on, rows).map(|start| *next = start);
        }
        rows.set(LOG_PREFIX, b"next", &postcard::to_stdvec(&*next).unwrap());
        let (mut record, mut io) = (vec![0; next.1 - at], IoContext::tagged(Journal));
        let sum = Hash::oneshot_with_seed(seed, rows.as_bytes());
        postcard::to_slice(&(sum, rows.as_bytes()), &mut record).unwrap();
        io.write(on.space.start + at as u64, record.into());
        on.device.run(io).and_then(|_| on.device.flush_for(Journal))?;
        Ok(on.kv.submit(&rows)?)
    }
}
