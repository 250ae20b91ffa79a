//! The input is the label's sector. It gets its checksum, and the UUID of the store under it.

use std::ops::Range;

use anyhow::Result;
use bluestore::Label;
use bluestore::blockdev::IoContext;

use crate::Outcome;
use crate::input::fitted;
use crate::specimen::{Specimen, exercise};

const UUID: Range<usize> = 24..40;
const CHECKSUM: Range<usize> = 508..512;
/// Where the copies are that would stand in for a bad label.
const SPARE_COPIES: [u64; 2] = [1024 << 10, 1536 << 10];

fn first_block(specimen: &Specimen) -> Result<Vec<u8>> {
    let mut io = IoContext::new();
    io.read(0, 4096);
    Ok(specimen.device.run(io)?[0].to_vec())
}

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    Ok(vec![first_block(&Specimen::copy())?[..96].to_vec()])
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let (specimen, mut block) = (Specimen::copy(), fitted::<4096>(input));
    block[UUID].copy_from_slice(&first_block(&specimen)?[UUID]);
    let checksum = crc_fast::crc32_iscsi(&block[..CHECKSUM.start]);
    block[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    let mut io = IoContext::new();
    io.write(0, block.to_vec().into());
    SPARE_COPIES.into_iter().for_each(|address| io.write(address, vec![0; 4096].into()));
    specimen.device.run(io)?;
    drop(specimen.mount().map(exercise));
    Ok(Outcome::of(Label::read(&*specimen.device).is_ok()))
}
