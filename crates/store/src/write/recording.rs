//! A file of the transactions that a store has accepted, to replay on another.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use bluestore_sync::{Mutex, MutexGuard};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::op::Op;
use super::operation::Operation;
use super::transaction::Transaction;
use crate::blockdev::AlignedBuf;
use crate::format::checksum;
use crate::{Error, ErrorKind, Limit, Result};

const MAGIC: &[u8] = b"bluestore-transactions 1\n";

/// In the file, its length (u64) and its checksum (u32) come before it.
#[derive(Serialize, Deserialize)]
struct Frame {
    collection: String,
    /// The length of each payload, if those are left out.
    left_out: Vec<u64>,
    transaction: Transaction,
}

/// Writes the recording, if the options ask for one.
pub(crate) struct Recorder {
    /// The inner `None` follows a failed write.
    file: Option<Mutex<Option<BufWriter<File>>>>,
    with_data: bool,
}

/// The right to make the next change. Changes take turns, so that the file has their true order.
pub(crate) struct Turn<'a> {
    file: MutexGuard<'a, Option<BufWriter<File>>>,
    with_data: bool,
}

impl Recorder {
    pub(crate) fn new(path: Option<&Path>, with_data: bool) -> Result<Self> {
        let create = |path: &Path| -> io::Result<_> {
            let mut file = crate::private_file::create(path)?;
            file.write_all(MAGIC).map(|()| Mutex::new(Some(BufWriter::new(file))))
        };
        let file = path.map(|path| create(path).map_err(Error::io(path))).transpose()?;
        Ok(Self { file, with_data })
    }

    /// Take this before any other lock. `None` if nothing is recorded.
    pub(crate) fn turn(&self) -> Option<Turn<'_>> {
        Some(Turn { file: self.file.as_ref()?.lock(), with_data: self.with_data })
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.turn().iter_mut().for_each(|turn| turn.write(Write::flush));
    }
}

impl Turn<'_> {
    /// Conditions are left out: they have held, and a replay's versions and data may differ.
    pub(crate) fn record(&mut self, collection: &str, ops: &[Op]) {
        for part in
            ops.chunk_by(|a, b| a.elsewhere == b.elsewhere).chain(ops.is_empty().then_some(ops))
        {
            let elsewhere = part.first().and_then(|op| op.elsewhere.as_deref());
            self.record_in(elsewhere.unwrap_or(collection), part);
        }
    }

    fn record_in(&mut self, collection: &str, ops: &[Op]) {
        let (mut transaction, mut left_out) = (Transaction::new(), Vec::new());
        for op in ops.iter().filter(|op| !matches!(op.operation, Operation::Require { .. })) {
            // An upload comes out as an ordinary object, under a name that is unlikely to be taken.
            let mut operation = op.operation.clone();
            for (name, place) in operation.names_mut().into_iter().flatten().zip(op.places) {
                place.hidden.into_iter().for_each(|id| *name = format!("\0upload-{}", id.0).into());
            }
            if let (Operation::Rename { target, .. }, Some(_)) = (&operation, op.places[0].hidden) {
                transaction.touch(target).remove(target);
            }
            if let Some(payload) = operation.payload_mut().filter(|_| !self.with_data) {
                left_out.push(std::mem::take(payload).len() as u64);
            }
            transaction.push(operation);
        }
        let frame = Frame { collection: collection.to_owned(), left_out, transaction };
        let frame = postcard::to_stdvec(&frame).expect("a frame encodes");
        self.write(|file| {
            file.write_all(&(frame.len() as u64).to_le_bytes())?;
            file.write_all(&checksum(&frame).to_le_bytes())?;
            file.write_all(&frame)
        });
    }

    fn write(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.file.as_mut().map(write) {
            tracing::warn!(%error, "the recording of transactions stops here");
            *self.file = None;
        }
    }
}

/// The transactions in a file that [`Options::record_transactions`](crate::Options::record_transactions)
/// made, in order, each with its collection. Submit them to a store that starts as the recorded
/// one did. If the file has no data, seeded noise stands in for it. An error is the last item.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Recording, Store, Transaction};
/// # let scratch = tempfile::tempdir()?;
/// # let [first, second, file] = ["a", "b", "c"].map(|name| scratch.path().join(name));
/// # Store::mkfs(&first, 8 << 20, &MkfsOptions::default())?;
/// # Store::mkfs(&second, 8 << 20, &MkfsOptions::default())?;
/// let mut options = Options::default();
/// options.record_transactions = Some(file.clone());
/// let store = Store::mount(&first, &options)?;
/// store.commit("c", Transaction::new().create_collection().write("o", 0, "secret"))?;
/// store.unmount()?;
///
/// let other = Store::mount(&second, &Options::default())?;
/// for recorded in Recording::new(std::fs::File::open(&file)?)? {
///     let (collection, transaction) = recorded?;
///     other.commit(&collection, &transaction)?;
/// }
/// assert_eq!(other.stat("c", "o")?.size, 6);
/// assert_ne!(other.read("c", "o", 0, 6)?, "secret");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Recording<R> {
    /// `None` after an error.
    input: Option<io::BufReader<R>>,
    noise: fastrand::Rng,
}

fn bad(why: impl ToString) -> Error {
    ErrorKind::BadRecording(why.to_string()).into()
}

/// Up to `len` bytes. Memory grows only with what is there.
fn read_up_to(input: impl Read, len: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(len).read_to_end(&mut bytes).map_err(bad)?;
    Ok(bytes)
}

impl<R: Read> Recording<R> {
    /// Fails unless `input` starts as a recording does.
    pub fn new(input: R) -> Result<Self> {
        let mut input = io::BufReader::new(input);
        if read_up_to(&mut input, MAGIC.len() as u64)? != MAGIC {
            return Err(bad("it is another kind of file, or from a later release"));
        }
        Ok(Self { input: Some(input), noise: fastrand::Rng::with_seed(0) })
    }

    fn read_next(&mut self) -> Result<Option<(String, Transaction)>> {
        let Some(input) = &mut self.input else { return Ok(None) };
        let header = read_up_to(&mut *input, 12)?;
        if header.is_empty() {
            return Ok(None);
        }
        let cut_short = || bad("it ends in the middle of a transaction");
        let (len, sum) = header.split_first_chunk().ok_or_else(cut_short)?;
        let frame = read_up_to(input, u64::from_le_bytes(*len))?;
        if frame.len() as u64 != u64::from_le_bytes(*len) {
            return Err(cut_short());
        }
        let sound =
            postcard::from_bytes(&frame).ok().filter(|_| sum == checksum(&frame).to_le_bytes());
        let Frame { collection, left_out, transaction } =
            sound.ok_or_else(|| bad("it is damaged"))?;
        Limit::Transaction.check(left_out.iter().copied().fold(0, u64::saturating_add))?;

        let mut lens = left_out.into_iter();
        let fill = |mut operation: Operation| {
            if let Some(payload) = operation.payload_mut()
                && let Some(len) = lens.next()
            {
                *payload = self.noise_of(len);
            }
            operation
        };
        Ok(Some((collection, transaction.operations().map(fill).collect())))
    }

    fn noise_of(&mut self, len: u64) -> Bytes {
        if len < crate::format::BLOCK {
            return std::iter::repeat_with(|| self.noise.u8(..)).take(len as usize).collect();
        }
        let mut noise = AlignedBuf::zeroed(len as usize);
        self.noise.fill(&mut noise);
        noise.freeze()
    }
}

impl<R: Read> Iterator for Recording<R> {
    type Item = Result<(String, Transaction)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_next().inspect_err(|_| self.input = None).transpose()
    }
}
