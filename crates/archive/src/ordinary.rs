//! Reading an ordinary tar archive into a store: an object for each file.

use bluestore::{Limit, Writable};

use crate::bulk::{Batch, Draft, Part};
use crate::error::ensure;
use crate::event::Observer;
use crate::layout::{Kind, ROOT};
use crate::originals::{Original, Originals};
use crate::tar::{Extent, Member, MemberKind, Members};
use crate::{Error, Event, ObjectName, Result};

struct Importer<'a> {
    store: &'a dyn Writable,
    /// What each object's name starts with. Without it, a path's first folder is its collection.
    destination: Option<ObjectName>,
    /// The current collection's.
    batch: Option<Batch<'a>>,
    originals: Originals<'a>,
    observer: Observer<'a>,
}

pub(crate) fn import(
    store: &dyn Writable,
    members: Members<'_>,
    originals: Originals<'_>,
    destination: Option<ObjectName>,
    observer: Observer<'_>,
) -> Result<()> {
    let mut importer = Importer { store, destination, batch: None, originals, observer };
    let read = importer.read(members);
    // What arrived whole is kept, whatever came after it.
    importer.batch.map_or(Ok(()), Batch::finish).and(read)
}

impl Importer<'_> {
    fn read(&mut self, mut members: Members<'_>) -> Result<()> {
        let (mut failed, mut first_failure) = (0, None);
        while let Some(member) = members.next_member()? {
            if member.kind == MemberKind::Folder {
                continue;
            }
            self.check_is_no_backup(&member.path)?;
            (self.observer)(Event::Started(&member.path));
            match self.add(&member, &mut members) {
                Ok(()) => (self.observer)(Event::Stored),
                Err(error) if error.is_about_one_object() => {
                    (self.observer)(Event::Failed(&error));
                    failed += 1;
                    first_failure.get_or_insert((member.path, error.into()));
                }
                Err(error) => return Err(error),
            }
        }
        ensure(!members.trailer()?.may_hide_members(), Error::TrailingData)?;
        first_failure
            .map_or(Ok(()), |(path, source)| Err(Error::Incomplete { failed, path, source }))
    }

    fn check_is_no_backup(&self, path: &[u8]) -> Result<()> {
        let (Some(kind), parts) = (Kind::of(path), parts_of(path)) else { return Ok(()) };
        let (depth, is_record) = match kind {
            Kind::Start | Kind::End => (1, true),
            Kind::Collection => (2, true),
            kind => (3, kind == Kind::Object),
        };
        let root = parts.len().checked_sub(depth + 1).filter(|&at| parts[at] == ROOT.as_bytes());
        let is_nested = root != Some(0);
        // With a destination, a larger tree that happens to hold a backup is meant as files.
        let is_file = is_nested && (self.destination.is_some() || (root.is_none() && !is_record));
        ensure(is_file, Error::BackupEntry { path: path.into(), is_nested })
    }

    /// Stores the member, and records the outcome for links to it.
    fn add(&mut self, member: &Member, members: &mut Members<'_>) -> Result<()> {
        let object = self.object_at(&member.path)?;
        let stored = match &member.kind {
            MemberKind::HardLink(path) => self.add_link(&object, path),
            MemberKind::Unsupported(why) => Err(Error::BadFile(why)),
            _ => self.add_file(&object, member, members),
        };
        self.originals.record(&object, stored.as_ref().ok().cloned())?;
        stored.map(drop)
    }

    fn add_file(
        &mut self,
        object: &ObjectName,
        file: &Member,
        members: &mut Members<'_>,
    ) -> Result<Original> {
        Limit::ObjectSize.check(file.size)?;
        let mut draft = batch_for(&mut self.batch, self.store, object)?.draft(&object.name);
        members.read_data(file, |Extent { offset, position, data }| {
            self.originals.add_data(offset, position, &data)?;
            draft.skip_to(offset)?;
            draft.add(Part::Data(data))
        })?;
        publish(draft, object, self.originals.current(file.size, file.info.clone()))
    }

    /// A second name of a file becomes a clone.
    fn add_link(&mut self, object: &ObjectName, path: &[u8]) -> Result<Original> {
        let source = self.object_at(path)?;
        let Some(original) = self.originals.find(&source)? else {
            return Err(Error::DanglingLink(source));
        };
        let batch = batch_for(&mut self.batch, self.store, object)?;
        if self.originals.can_clone() {
            // Its source may be among them.
            batch.submit()?;
            batch.add(0, |transaction| {
                transaction.clone_object_from(&source.collection, &source.name, &object.name);
            })?;
            return Ok(original);
        }
        let mut draft = batch.draft(&object.name);
        self.originals.copy(&source, &original, 0..original.size, &mut draft)?;
        publish(draft, object, original)
    }

    fn object_at(&self, path: &[u8]) -> Result<ObjectName> {
        let parts = parts_of(path);
        let is_safe = !parts.is_empty() && !parts.contains(&&b".."[..]);
        ensure(is_safe, Error::BadFile("its path is empty, or has .."))?;
        let (collection, name) = match (&self.destination, &parts[..]) {
            (Some(start), parts) => {
                (&*start.collection, [&start.name[..], &parts.join(&b'/')].concat())
            }
            (None, [folder, rest @ ..]) if !rest.is_empty() => {
                let not_text = Error::BadFile("its folder's name is not UTF-8");
                (str::from_utf8(folder).or(Err(not_text))?, rest.join(&b'/'))
            }
            _ => return Err(Error::NoCollection),
        };
        Limit::CollectionName.check(collection.len() as u64)?;
        Limit::ObjectName.check(name.len() as u64)?;
        Ok(ObjectName { collection: collection.to_owned(), name })
    }
}

fn parts_of(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect()
}

fn batch_for<'b, 's>(
    current: &'b mut Option<Batch<'s>>,
    store: &'s dyn Writable,
    ObjectName { collection, .. }: &ObjectName,
) -> Result<&'b mut Batch<'s>> {
    current.take_if(|batch| batch.collection() != collection).map_or(Ok(()), Batch::finish)?;
    match current {
        Some(batch) => Ok(batch),
        None => Ok(current.insert(Batch::start(store, collection)?)),
    }
}

/// Gives the draft, which has the data of `original`, its size and attributes, and then its name.
fn publish(mut draft: Draft<'_, '_>, object: &ObjectName, original: Original) -> Result<Original> {
    draft.skip_to(original.size)?;
    original.info.parts().try_for_each(|part| draft.add(part))?;
    draft.publish(&object.name).map(|()| original)
}
