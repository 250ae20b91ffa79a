//! Reading an ordinary tar archive into a store: an object for each file.

use anyhow::{Context, Result, anyhow, bail, ensure};
use bluestore::{Escaped, Limit};

use super::layout::{Kind, REPACKED, ROOT};
use super::members::{BLOCK, BadArchive, Extent, Member, MemberKind, Members};
use super::originals::{Original, Originals, Outcome, Seekable};
use crate::console::failure::blame_file;
use crate::error::{Hinted, is_from_store};
use crate::names::{Object, Selection};
use crate::objects::batch::Batch;
use crate::objects::draft::Draft;
use crate::objects::tally::Tally;
use crate::objects::upload::attribute_parts;
use crate::service::client::Client;
use crate::service::protocol::Part;

struct Importer<'c, 'a> {
    client: &'c Client<'a>,
    into: Option<&'c Selection>,
    batch: Option<Batch<'c, 'a>>,
    originals: Originals<'c, 'a>,
    tally: Tally,
}

/// Without `into`, the first folder of each path is its collection.
pub(super) fn read(
    client: &Client<'_>,
    members: Members<'_>,
    archive: Option<Seekable>,
    into: Option<&Selection>,
) -> Result<()> {
    let (originals, tally) = (Originals::new(client, archive), Tally::new("importing"));
    let mut importer = Importer { client, into, batch: None, originals, tally };
    let read = importer.read(members);
    // What arrived whole is kept, whatever came after it.
    importer.batch.map_or(Ok(()), Batch::finish)?;
    read.and_then(|()| importer.tally.finish())
}

impl<'c, 'a> Importer<'c, 'a> {
    fn read(&mut self, mut members: Members<'_>) -> Result<()> {
        while let Some(member) = members.next_member()? {
            if member.kind != MemberKind::Folder {
                self.check_is_no_backup(&member.path)?;
                self.add(&member, &mut members)?;
            }
        }
        // Tar ignores what follows two blocks of zeros, but those may be where a header was lost.
        let trailer = members.trailer()?;
        ensure!(
            !trailer.has_header && (!trailer.has_data || trailer.zeros >= BLOCK),
            "more follows the archive's end: it is damaged, or is several, to import one at a time"
        );
        Ok(())
    }

    /// Storing a backup's entries as files would restore nothing.
    fn check_is_no_backup(&self, path: &[u8]) -> Result<()> {
        let (Some(kind), parts) = (Kind::of(path), parts_of(path)) else { return Ok(()) };
        let (depth, is_record) = match kind {
            Kind::Start | Kind::End => (1, true),
            Kind::Collection => (2, true),
            kind => (3, kind == Kind::Object),
        };
        let root = parts.len().checked_sub(depth + 1).filter(|&at| parts[at] == ROOT.as_bytes());
        // With --into, the files of a larger tree that happens to hold a backup are meant as files.
        if root == Some(0) || (self.into.is_none() && (root.is_some() || is_record)) {
            let path = Escaped::new(path);
            let error =
                anyhow!("{path} is part of a backup, and its start is missing or misplaced");
            let or_files = if root == Some(0) { "" } else { "; --into stores it as plain files" };
            return Err(Hinted::wrap(error, format_args!("{REPACKED}{or_files}")));
        }
        Ok(())
    }

    /// Only an error that would meet every other member too is returned.
    fn add(&mut self, member: &Member, members: &mut Members<'_>) -> Result<()> {
        let (shown, object) = (Escaped::new(&member.path), self.object_at(&member.path));
        let name = object.as_ref().ok().cloned();
        let outcome = match &member.kind {
            MemberKind::File => object.and_then(|object| self.add_file(&object, member, members)),
            MemberKind::HardLink(path) => object.and_then(|object| self.add_link(&object, path)),
            MemberKind::Folder | MemberKind::Special => Ok(Outcome::Skipped),
            MemberKind::Unsupported(why) => Err(anyhow!(*why)),
        };
        let outcome = match outcome.map_err(blame_file) {
            Err(error) if is_from_store(&error) || error.is::<BadArchive>() => {
                return Err(error.context(format!("stopped at {shown}")));
            }
            Err(error) => {
                self.tally.fail(&error.context(shown.to_string()));
                Outcome::Failed
            }
            Ok(Outcome::Skipped) => {
                self.tally.warn(format_args!("skipped {shown}: it is not a regular file"));
                Outcome::Skipped
            }
            Ok(stored) => {
                self.tally.succeed();
                stored
            }
        };
        name.map_or(Ok(()), |object| self.originals.record(&object, outcome))
    }

    fn add_file(
        &mut self,
        object: &Object,
        file: &Member,
        members: &mut Members<'_>,
    ) -> Result<Outcome> {
        Limit::ObjectSize.check(file.size)?;
        let batch = batch_for(&mut self.batch, self.client, object)?;
        let mut draft = Draft::named(&object.name);
        members.read_data(file, |Extent { offset, position, data }| {
            self.tally.progress().inc(data.len() as u64);
            self.originals.add_data(offset, position, &data)?;
            draft.skip_to(offset, batch)?;
            draft.add(Part::Data(data), batch)
        })?;
        publish(draft, object, self.originals.current(file.size, file.info), batch)
    }

    /// A second name of a file becomes a clone.
    fn add_link(&mut self, object: &Object, path: &[u8]) -> Result<Outcome> {
        let source = self.object_at(path)?;
        let original = match self.originals.find(&source)? {
            Some(Outcome::Stored(original)) => original,
            Some(Outcome::Skipped) => return Ok(Outcome::Skipped),
            _ => bail!("it is a link to {source}, which has not come from this archive"),
        };
        let batch = batch_for(&mut self.batch, self.client, object)?;
        if self.client.is_exclusive() {
            // One clone to a transaction, since each may be large.
            batch.submit()?;
            batch.add(0, |transaction| {
                transaction.clone_object_from(&source.collection, &source.name, &object.name);
            })?;
            return Ok(Outcome::Stored(original));
        }
        let mut draft = Draft::named(&object.name);
        self.originals.copy((&source, &original), 0..original.size, &mut draft, batch)?;
        publish(draft, object, original, batch)
    }

    fn object_at(&self, path: &[u8]) -> Result<Object> {
        let parts = parts_of(path);
        ensure!(!parts.is_empty() && !parts.contains(&&b".."[..]), "its path is empty, or has ..");
        let object = match (self.into, &parts[..]) {
            (Some(into), parts) => into.object(&parts.join(&b'/')),
            (None, [folder, rest @ ..]) if !rest.is_empty() => {
                let collection =
                    str::from_utf8(folder).context("its folder's name is not UTF-8")?;
                Object { collection: collection.to_owned(), name: rest.join(&b'/') }
            }
            _ => bail!("it is in no folder that could be its collection: name one with --into"),
        };
        Limit::CollectionName.check(object.collection.len() as u64)?;
        Ok(Limit::ObjectName.check(object.name.len() as u64).map(|()| object)?)
    }
}

fn parts_of(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect()
}

fn batch_for<'b, 'c, 'a>(
    current: &'b mut Option<Batch<'c, 'a>>,
    client: &'c Client<'a>,
    Object { collection, .. }: &Object,
) -> Result<&'b mut Batch<'c, 'a>> {
    if let Some(other) = current.take_if(|batch| batch.collection() != collection) {
        other.finish()?;
    }
    if current.is_none() {
        client.create_if_missing(collection)?;
    }
    Ok(current.get_or_insert_with(|| Batch::new(client, collection)))
}

/// Gives the draft, which has the data of `original`, its size, mode and time, and then its name.
fn publish<'c, 'a>(
    mut draft: Draft<'c, 'a>,
    object: &Object,
    original: Original,
    batch: &mut Batch<'c, 'a>,
) -> Result<Outcome> {
    draft.skip_to(original.size, batch)?;
    let mut attributes = original.info.into_iter().flat_map(attribute_parts);
    attributes.try_for_each(|part| draft.add(part, batch))?;
    draft.publish(&object.name, batch).map(|()| Outcome::Stored(original))
}
