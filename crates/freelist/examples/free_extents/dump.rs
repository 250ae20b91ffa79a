//! Reading a dump of key-value rows.

use anyhow::{Context, Result, bail};
use bluestore_freelist::BitmapFreelist;
use bluestore_kvstore::{Batch, KvStore, MemKv, MergeRouter, Prefix};

/// A store that holds the rows of the `kv` lines in `text`.
pub(crate) fn load(text: &str) -> Result<MemKv> {
    let mut batch = Batch::new();
    for (number, line) in (1..).zip(text.lines()) {
        if let ["kv", fields @ ..] = &line.split_whitespace().collect::<Vec<_>>()[..] {
            add_row(fields, &mut batch).with_context(|| format!("line {number}"))?;
        }
    }
    let kv = MemKv::new(BitmapFreelist::register(MergeRouter::new()));
    kv.submit(&batch)?;
    Ok(kv)
}

fn add_row(fields: &[&str], batch: &mut Batch) -> Result<()> {
    let [prefix, key, value] = fields else { bail!("expected `kv PREFIX KEY VALUE`") };
    let &[letter] = prefix.as_bytes() else { bail!("a prefix is one letter, not {prefix:?}") };
    batch.set(Prefix::try_from(letter)?, &hex::decode(key)?, &hex::decode(value)?);
    Ok(())
}
