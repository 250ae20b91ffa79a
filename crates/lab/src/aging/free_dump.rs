//! Reads what `ceph-bluestore-tool free-dump` prints.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, ensure};
use bluestore::allocator::{Allocator, AllocatorKind, Geometry};
use serde::Deserialize;

use super::start::MAX_DEVICE_GIB;

#[derive(Deserialize)]
struct Dump {
    capacity: u64,
    alloc_unit: u64,
    extents: Vec<Extent>,
}

/// Both are hexadecimal, after `0x`.
#[derive(Deserialize)]
struct Extent {
    offset: String,
    length: String,
}

/// An allocator that holds the dump's free space.
///
/// The tool prints a heading and a JSON object for each allocator that it is asked about. This
/// reads the first, with or without its heading.
pub(super) fn parse(mut input: impl BufRead) -> Result<Box<dyn Allocator>> {
    if input.fill_buf()?.first().is_some_and(u8::is_ascii_alphabetic) {
        input.by_ref().take(64).skip_until(b'\n')?;
    }
    let dump = Dump::deserialize(&mut serde_json::Deserializer::from_reader(input))
        .context("it is not the output of `ceph-bluestore-tool free-dump`")?;
    ensure!(
        dump.capacity <= MAX_DEVICE_GIB << 30,
        "the device is larger than the limit of {MAX_DEVICE_GIB} GiB"
    );

    let mut allocator = AllocatorKind::Tree.build(Geometry::new(dump.capacity, dump.alloc_unit)?);
    for (number, Extent { offset, length }) in (1..).zip(&dump.extents) {
        let mut release = || {
            let start = hexadecimal(offset)?;
            anyhow::Ok(allocator.release(start..start.saturating_add(hexadecimal(length)?))?)
        };
        release().with_context(|| format!("extent {number}"))?;
    }
    Ok(allocator)
}

fn hexadecimal(text: &str) -> Result<u64> {
    let number = text.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
    number.with_context(|| format!("{text:?} is not a hexadecimal number such as \"0x1000\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    const REAL: &str = include_str!("../../tests/fixtures/ceph-16.2.15-free-dump.txt");

    #[test]
    fn a_real_dump_is_read_with_or_without_its_heading_and_whatever_follows() {
        for text in
            [REAL, REAL.strip_prefix("block:\n").unwrap(), &format!("{REAL}bluefs-db:\n{{}}")]
        {
            let allocator = parse(text.as_bytes()).unwrap();
            assert_eq!(allocator.geometry(), Geometry::new(1 << 30, 4096).unwrap());
            assert_eq!(allocator.free_extents().next(), Some(0x46_4000..0x46_a000));
            assert_eq!(
                (allocator.free_extents().count(), allocator.free_bytes()),
                (186, 723_755_008)
            );
        }
    }

    #[test]
    fn a_bad_dump_gives_an_error_that_names_the_cause() {
        for (good, bad, expected) in [
            ("\"extents\"", "\"other\"", "missing field `extents`"),
            ("1073741824", "18446744073709551615", "larger than the limit"),
            ("4096", "0", "block size 0"),
            ("0x464000", "464000", "extent 1: \"464000\" is not a hexadecimal"),
            ("0x464000", "0x464001", "not whole blocks"),
            ("0x46d000", "0x465000", "extent 2: double free"),
            ("0x27186000", "0xfffffffffffff000", "not a range within"),
        ] {
            let error = parse(REAL.replace(good, bad).as_bytes()).err().unwrap();
            assert!(format!("{error:#}").contains(expected), "{error:#}");
        }
    }
}
