//! Keeps a running count of words on disk, without ever reading a count to add to it.
//!
//! ```text
//! cargo run -p bluestore-kvstore --example word_count -- /tmp/words to be or not to be
//! ```
//!
//! Run it again and the counts grow.

use std::io::{Write, stdout};

use anyhow::{Context, Result};
use bluestore_kvstore::{Batch, Error, Int64Array, KvStore, MergeRouter, Prefix};
use bluestore_kvstore::{RocksKv, RocksOptions};

const COUNTS: Prefix = Prefix::new(b'W');

fn main() -> Result<()> {
    let mut args = std::env::args_os().skip(1);
    let folder = args.next().context("usage: word_count FOLDER [WORD]...")?;

    let router = MergeRouter::new().with(COUNTS, Int64Array);
    let options = RocksOptions::default();
    let kv = match RocksKv::open(&folder, router.clone(), &options) {
        Err(Error::Missing { .. }) => RocksKv::create(&folder, router, &options),
        opened => opened,
    }?;

    let mut batch = Batch::new();
    for word in args {
        batch.merge(COUNTS, word.as_encoded_bytes(), &1i64.to_le_bytes());
    }
    kv.submit_sync(&batch)?;

    for row in kv.scan(COUNTS, b"", None) {
        let (word, count) = row?;
        let count = i64::from_le_bytes(count[..].try_into()?);
        writeln!(stdout(), "{count:>6} {}", String::from_utf8_lossy(&word))?;
    }
    Ok(())
}
