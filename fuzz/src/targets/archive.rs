//! The input is pieces that take turns: the name of a tar entry, and its content. The entries get
//! sound headers. After an empty name, the content goes into the stream as it is.

use std::io::Read;

use anyhow::Result;
use bluestore::Depth;
use bluestore_archive::{Import, export};

use crate::Outcome;
use crate::input::{join, pieces};
use crate::specimen::Specimen;

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut backup = Vec::new();
    export(&Specimen::copy().mount()?, &mut backup)?;
    let mut seed = Vec::new();
    for entry in tar::Archive::new(&backup[..]).entries()? {
        let (mut entry, mut content) = (entry?, Vec::new());
        entry.read_to_end(&mut content)?;
        seed.extend([entry.path_bytes().into_owned(), content]);
    }
    // Without the data, which would take most of a fuzzer's changes.
    let is_short = |pair: &&[Vec<u8>]| pair[1].len() < 1000;
    Ok(vec![join(&seed), join(seed.chunks(2).filter(is_short).flatten())])
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let (mut archive, mut pieces) = (tar::Builder::new(Vec::new()), pieces(input));
    while let (Some(name), Some(content)) = (pieces.next(), pieces.next()) {
        let mut header = tar::Header::new_ustar();
        header.as_old_mut().name = crate::input::fitted(name);
        header.set_size(content.len() as u64);
        header.set_cksum();
        match name {
            [] => archive.get_mut().extend(content),
            _ => archive.append(&header, content)?,
        }
    }
    let archive = archive.into_inner()?;

    let mut store = Specimen::copy().mount()?;
    let imported = Import::new(&store).exclusive(input.len().is_multiple_of(2)).read(&archive[..]);
    assert_eq!(store.fsck(Depth::Deep)?.findings, []);
    Ok(Outcome::of(imported.is_ok()))
}
