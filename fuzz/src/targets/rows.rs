//! The input is pieces that take turns: a prefix and a key, and then a value. They are laid over the
//! rows of a sound store. An empty value removes its row.

use anyhow::Result;
use bluestore::kvstore::{Batch, Prefix};

use crate::Outcome;
use crate::input::{join, pieces};
use crate::specimen::{Specimen, exercise};

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    let (kv, mut seeds) = (Specimen::copy().kv, Vec::new());
    for prefix in b'A'..=b'z' {
        for row in kv.scan(Prefix::new(prefix), &[], None) {
            let (key, value) = row?;
            seeds.push(join([[&[prefix], &key[..]].concat(), value]));
        }
    }
    Ok(seeds)
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let (specimen, mut batch, mut pieces) = (Specimen::copy(), Batch::new(), pieces(input));
    while let (Some([prefix @ 1..=255, key @ ..]), Some(value)) = (pieces.next(), pieces.next()) {
        match value {
            [] => batch.remove(Prefix::new(*prefix), key),
            _ => batch.set(Prefix::new(*prefix), key, value),
        }
    }
    specimen.kv.submit(&batch)?;
    Ok(Outcome::of(specimen.mount().is_ok_and(exercise)))
}
