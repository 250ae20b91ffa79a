//! A disk's difference in the format of Ceph's `rbd export-diff` and `rbd import-diff`, version 1.
//!
//! It is a header line and then records, each a letter and its fields. Numbers are little-endian.
//!
//! | Letter | Fields | Says |
//! |---|---|---|
//! | `f`, `t` | A name, after its length as a u32 | The snapshot that it starts from, and the one that it ends at |
//! | `s` | u64 | The disk's size at the end |
//! | `w` | Offset and length as u64s, and the data | What was written |
//! | `z` | Offset and length as u64s | What was zeroed |
//! | `e` | | That this is all |

use std::io::{self, BufReader, BufWriter, Read, Write};

use bluestore::{FreezeId, Limit, Readable, Writable};

use crate::bulk::{self, MAX_CHUNK, Pending};
use crate::error::{BaseProblem, ensure};
use crate::guard::{self, Guard};
use crate::{Error, ObjectName, Result, history};

/// What a diff of any version starts with.
pub(crate) const MAGIC: &[u8] = b"rbd diff v";
const HEADER: &[u8; 12] = b"rbd diff v1\n";

/// What a snapshot is called in a diff: its tag, or else its whole name.
fn snapshot_name(object: &ObjectName) -> &[u8] {
    object.split_tag().1.unwrap_or(&object.name)
}

/// Writes the data in which `object` differs from `base`, or without one all its data.
pub(crate) fn write(
    store: &dyn Readable,
    (base, object): (Option<&ObjectName>, &ObjectName),
    progress: &dyn Fn(u64),
    out: impl Write,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(256 << 10, out);
    let mut put =
        |parts: &[&[u8]]| parts.iter().try_for_each(|it| out.write_all(it)).map_err(Error::Write);
    let stat = store.stat(&object.collection, &object.name)?;
    put(&[HEADER])?;
    for (letter, snapshot) in [(b"f", base), (b"t", stat.frozen.map(|_| object))] {
        if let Some(name) = snapshot.map(snapshot_name) {
            put(&[letter, &(name.len() as u32).to_le_bytes(), name])?;
        }
    }
    put(&[b"s", &stat.size.to_le_bytes()])?;
    let changed = base.map(|base| store.changed_ranges(base.parts(), object.parts()));
    let changed = changed.into_iter().flatten().map(|it| it.map(|it| (it.range, it.is_hole)));
    for changed in changed.chain(base.is_none().then_some(Ok((0..stat.size, false)))) {
        match changed? {
            (hole, true) => {
                put(&[b"z", &hole.start.to_le_bytes(), &(hole.end - hole.start).to_le_bytes()])?
            }
            (range, false) => bulk::read_data(store, object, range, |offset, data| {
                progress(data.len() as u64);
                put(&[b"w", &offset.to_le_bytes(), &(data.len() as u64).to_le_bytes(), &data])
            })?,
        }
    }
    put(&[b"e"])?;
    out.flush().map_err(Error::Write)
}

struct Input<R>(BufReader<R>);

impl<R: Read> Input<R> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.0.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Truncated,
            _ => Error::Read(error),
        })
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn number(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn bytes(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn name(&mut self) -> Result<Vec<u8>> {
        let len = u32::from_le_bytes(self.array()?).into();
        ensure(len <= Limit::ObjectName.bytes(), Error::Damaged("a snapshot's name is too long"))?;
        self.bytes(len)
    }
}

/// Makes `image` its snapshot that the diff starts from, with the diff applied. If the diff ends at a
/// snapshot, that is made too. All of it happens or none.
pub(crate) fn apply(
    store: &dyn Writable,
    image: &ObjectName,
    force: bool,
    input: impl Read,
) -> Result<()> {
    let mut input = Input(BufReader::new(input));
    ensure(input.array()? == *HEADER, Error::RbdVersion)?;
    let (mut from, mut to, mut size) = (None, None, None);
    let mut letter = loop {
        match input.array()? {
            [b'f'] => from = Some(image.at(&input.name()?)),
            [b't'] => to = Some(image.at(&input.name()?)),
            [b's'] => size = Some(input.number()?),
            [other] => break other,
        }
    };
    ensure((force && to.is_none()) || guard::can_finish_many(store)?, Error::RbdInCluster)?;
    let frozen = |object| Ok::<_, Error>(history::stat(&**store, object)?.map(|stat| stat.frozen));
    for target in to.iter().chain([image]) {
        ensure(frozen(target)?.flatten().is_none(), Error::TargetFrozen(target.clone()))?;
    }
    let base_id = |base| match frozen(base)? {
        Some(Some(id)) => Ok(id),
        Some(None) => Err(Error::WrongBase(ObjectName::clone(base), BaseProblem::NotFrozen)),
        None => Err(Error::WrongBase(ObjectName::clone(base), BaseProblem::Missing)),
    };
    let before = from.as_ref().map(base_id).transpose()?;
    store.create_collection_if_missing(&image.collection)?;
    let mut upload = store.upload(&image.collection, &image.name)?;
    if let Some(base) = &from {
        upload.clone_object(&base.collection, &base.name)?;
        ensure(Some(base_id(base)?) == before, Error::WrongBase(base.clone(), BaseProblem::Other))?;
    }
    size.map_or(Ok(()), |size| upload.truncate(size))?;

    let mut pending = Pending::default();
    while letter != b'e' {
        ensure(matches!(letter, b'w' | b'z'), Error::Damaged("a record is of no known kind"))?;
        let (offset, len) = (input.number()?, input.number()?);
        let end = offset.checked_add(len).filter(|&end| end <= upload.size());
        let end = end.ok_or(Error::Damaged("a record lies past the disk's end"))?;
        if letter == b'z' {
            pending.add(&mut upload, 0, |it| it.zero("", offset, len))?;
        }
        for start in (offset..end).step_by(MAX_CHUNK as usize).take_while(|_| letter == b'w') {
            let data = input.bytes(MAX_CHUNK.min(end - start))?;
            pending.add(&mut upload, data.len() as u64, |it| it.write("", start, data))?;
        }
        [letter] = input.array()?;
    }
    ensure(matches!(input.array::<1>(), Err(Error::Truncated)), Error::TrailingData)?;
    pending.submit(&mut upload)?;

    // A cluster can do no more than this.
    if force && to.is_none() {
        return Ok(upload.finish()?.wait()?);
    }
    let mut guard = Guard::new(store, None, force);
    for target in to.iter().chain([image]) {
        guard.check(target, || {
            let is_base = from.as_ref().map(|base| guard::are_equal(store, base, target));
            Ok(is_base.transpose()? == Some(true) || upload.equals(&target.name)?)
        })?;
    }
    let mut uploads = Vec::new();
    if let Some(to) = to {
        let snapshot = uploads.push_mut(store.upload(&to.collection, &to.name)?);
        snapshot.clone_upload(&upload)?;
        snapshot.freeze(FreezeId::random());
    }
    uploads.push(upload);
    guard.finish(uploads, Vec::new())
}
