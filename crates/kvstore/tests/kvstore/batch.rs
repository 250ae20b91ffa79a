use bluestore_kvstore::{Batch, Error, Op};
use proptest::collection::vec;
use proptest::prelude::*;
use rstest::rstest;

use crate::{BITS, PLAIN, seeded};

fn rebuilt(batch: &Batch) -> Batch {
    let mut copy = Batch::new();
    for op in batch {
        match op {
            Op::Set { prefix, key, value } => copy.set(prefix, key, value),
            Op::Remove { prefix, key } => copy.remove(prefix, key),
            Op::RemoveRange { prefix, first, end } => copy.remove_range(prefix, first, end),
            Op::Merge { prefix, key, operand } => copy.merge(prefix, key, operand),
        }
    }
    copy
}

#[test]
fn the_encoding_is_pinned() {
    let mut batch = Batch::new();
    batch.set(PLAIN, b"k", b"vv");
    batch.remove(PLAIN, b"");
    batch.remove_range(PLAIN, b"a", b"b");
    batch.merge(BITS, b"k", &[7; 300]);
    let pinned: [&[u8]; 5] =
        [b"\x01S\x01k\x02vv", b"\x02S\x00", b"\x03S\x01a\x01b", b"\x04b\x01k\xac\x02", &[7; 300]];
    assert_eq!(batch.as_bytes(), pinned.concat());
    assert_eq!(rebuilt(&Batch::from_bytes(pinned.concat()).unwrap()), batch);
}

#[rstest]
fn lengths_round_trip_where_they_gain_a_byte(#[values(0, 127, 128, 16383, 16384)] len: usize) {
    let field = vec![0x80; len];
    let mut batch = Batch::new();
    batch.set(PLAIN, &field, &field);
    let decoded = Batch::from_bytes(batch.as_bytes().to_vec()).unwrap();
    assert!(decoded.iter().eq([Op::Set { prefix: PLAIN, key: &field, value: &field }]));
}

#[test]
fn an_empty_or_reversed_range_adds_nothing() {
    let mut batch = Batch::new();
    batch.remove_range(PLAIN, b"a", b"a");
    batch.remove_range(PLAIN, b"b", b"a");
    assert!(batch.is_empty());
}

#[rstest]
#[case::unknown_operation(b"\x05S\x00")]
#[case::nul_prefix(b"\x02\0\x00")]
#[case::no_value(b"\x01S\x01k")]
#[case::short_key(b"\x02S\x02k")]
#[case::padded_length(b"\x02S\x80\x00")]
#[case::huge_length(b"\x02S\xff\xff\xff\xff\xff\xff\xff\xff\x7f")]
#[case::endless_length(b"\x02S\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01")]
#[case::reversed_range(b"\x03S\x01b\x01a")]
fn a_malformed_operation_is_refused_with_its_offset(#[case] bad: &[u8]) {
    let decoded = Batch::from_bytes([b"\x02S\x00", bad].concat());
    assert!(matches!(decoded, Err(Error::BadBatch { offset: 3 })), "{decoded:?}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_bytes_are_refused_or_are_the_one_encoding_of_their_operations(
        bytes in vec(prop_oneof![9 => 0..5u8, 1 => any::<u8>()], 0..12),
    ) {
        if let Ok(batch) = Batch::from_bytes(bytes) {
            prop_assert_eq!(rebuilt(&batch), batch);
        }
    }
}
