//! What `object_store` knows of an object besides its data. It is kept in attributes.

use bluestore::{Bytes, Condition, Query, Readable, Stat, Version};
use chrono::{DateTime, Utc};
use object_store::path::Path;
use object_store::{Attribute, Attributes, Error, ObjectMeta, PutResult, Result};

/// New with each put, copy and rename: its time in microseconds, a dash, and a random number.
pub(crate) const TAG: &str = "object_store.tag";

const USER: &str = "object_store.metadata.";
const KNOWN: [(Attribute, &str); 6] = [
    (Attribute::CacheControl, "object_store.cache-control"),
    (Attribute::ContentDisposition, "object_store.content-disposition"),
    (Attribute::ContentEncoding, "object_store.content-encoding"),
    (Attribute::ContentLanguage, "object_store.content-language"),
    (Attribute::ContentType, "object_store.content-type"),
    (Attribute::StorageClass, "object_store.storage-class"),
];

pub(crate) fn new_tag() -> String {
    format!("{}-{:016x}", Utc::now().timestamp_micros(), fastrand::u64(..))
}

pub(crate) fn time_of(tag: &[u8]) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp_micros(str::from_utf8(tag).ok()?.split_once('-')?.0.parse().ok()?)
}

/// The version changes however the object does. The tag tells it from an object of another store,
/// such as one restored from a backup, which counts its versions anew.
fn entity_tag(version: Version, tag: &[u8]) -> String {
    format!("{version}.{}", String::from_utf8_lossy(tag))
}

/// What holds of an object as long as it has this entity tag.
pub(crate) fn conditions(entity_tag: &str) -> Option<[Condition; 2]> {
    let (version, tag) = entity_tag.split_once('.')?;
    let version = Version::parse(version).filter(|it| *it != Version::ABSENT)?;
    let tag = (!tag.is_empty()).then(|| tag.to_owned().into());
    Some([Condition::Unchanged(version), Condition::attribute(TAG, tag)])
}

pub(crate) fn put_result(version: Option<Version>, tag: &str) -> PutResult {
    let e_tag = version.map(|version| entity_tag(version, tag.as_bytes()));
    PutResult { e_tag, version: None, extensions: Default::default() }
}

pub(crate) fn encode(attributes: &Attributes) -> Result<Vec<(String, Bytes)>> {
    let key = |attribute: &Attribute| match attribute {
        Attribute::Metadata(name) => Ok(format!("{USER}{name}")),
        _ => match KNOWN.iter().find(|(known, _)| known == attribute) {
            Some((_, key)) => Ok(key.to_string()),
            None => Err(Error::NotSupported { source: format!("{attribute:?}").into() }),
        },
    };
    attributes.iter().map(|(name, value)| Ok((key(name)?, value.to_string().into()))).collect()
}

pub(crate) fn attributes(
    view: &dyn Readable,
    collection: &str,
    path: &Path,
) -> bluestore::Result<Attributes> {
    let mut attributes = Attributes::new();
    for entry in Query::all().items(|query| view.attr_list(collection, path.as_ref(), query)) {
        let (key, value) = entry?;
        let key = String::from_utf8_lossy(&key);
        let known =
            KNOWN.into_iter().find_map(|(attribute, known)| (key == known).then_some(attribute));
        let user = || Some(Attribute::Metadata(key.strip_prefix(USER)?.to_owned().into()));
        if let Some(attribute) = known.or_else(user) {
            attributes.insert(attribute, String::from_utf8_lossy(&value).into_owned().into());
        }
    }
    Ok(attributes)
}

pub(crate) fn meta(
    view: &dyn Readable,
    collection: &str,
    location: Path,
) -> bluestore::Result<ObjectMeta> {
    let Stat { size, version, .. } = view.stat(collection, location.as_ref())?;
    let tag = view.attr_get(collection, location.as_ref(), TAG)?.unwrap_or_default();
    let (last_modified, e_tag) =
        (time_of(&tag).unwrap_or_default(), Some(entity_tag(version, &tag)));
    Ok(ObjectMeta { location, last_modified, size, e_tag, version: None })
}
