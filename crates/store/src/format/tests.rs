//! Pins the bytes of the format, and shows that the decoders trust nothing.

use std::num::NonZeroU64;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use uuid::Uuid;

use super::accounts::{Account, Family};
use super::header::Header;
use super::keys::{
    self, AccountId, CollectionId, FamilyId, Id, Key, LayerId, ObjectId, ShareId, Table,
};
use super::label::{Label, Role};
use super::layout::Layout;
use super::records::{CollectionRecord, Kin, Onode, Superblock};
use super::ref_counts::RefCounts;
use super::shard::{Blob, Blocks, SHARD, Shard, Slot};
use super::tree::{Garbage, Layer, Level, Node, Subtree, Use, Users};
use super::usage::{Footprint, Usage};
use super::{BLOCK, checksum, codec, shard_row};
use crate::kvstore::Batch;
use crate::{Compression, DbDevice, DbLayout, ErrorKind, Limit};

const LAYOUT: Layout = Layout { unit: BLOCK, data: 64 << 10..1 << 30 };

const OLD_ONODE: &str = "01 07 fc70110100 fb0010 01 00
    01 11 01 0100000000000000 00 40 c801 a0000000";
const OLD_INLINE_ONODE: &str = "02 07 fb8813 01 00 05 68656c6c6f 684333b2";
const ONODE: &str = "03 07 02 09 fc70110100 fb0010 01  01 fb0010
    00 01 11 01 0100000000000000 00 40 c801 a0000000 e9d71a03";
const INLINE_ONODE: &str = "03 07 02 07 fb8813 fb0010 01  00  01 05 68656c6c6f 0547861c";
const CLONED_ONODE: &str = "03 07 02 07 fc00001000 00 00  02  01 00 00  01 05 06
    01 0a 01 04 07  01 0b 01 0a 01 00 00  00 00 3ee57324";
const COLLECTION: &str = "01 fb2c01 01 02";
const SUPERBLOCK: &str = "01 04 75756964 01";
const OLD_REF_COUNTS: &str = "01 02  10 02 01  fb2c01 01 02";
const REF_COUNTS: &str = "02 01 0a 02  10 02 01  fb2c01 01 02";
const USERS: &str = "01 03  01 02 00  01 00 01 09  3e 00 00";
const SHARD_ROW: &str = "01 0b000f0000000000
    01  01 10 04 8827 00 20 28 b1000000 b2000000
    41 c801  00  80 10 09  0b  c3 00
    a0000000 a1000000 a3000000";

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn id(number: u64) -> Id {
    Id(NonZeroU64::new(number).unwrap())
}

fn label() -> Label {
    Label::new(Uuid::from_bytes(std::array::from_fn(|nth| nth as u8)), 1 << 30, 16 << 10, 1 << 20)
}

fn sealed(fields: &str) -> [u8; 512] {
    let mut covered = [&b"bluestore label\n"[..], &hex(fields)].concat();
    covered.resize(508, 0);
    [&covered[..], &checksum(&covered).to_le_bytes()].concat().try_into().unwrap()
}

#[test]
fn the_checksum_is_crc32c() {
    assert_eq!(checksum(b"123456789"), 0xe306_9283);
}

#[test]
fn a_label_with_a_short_header_has_these_bytes() {
    let fields = "00400000 000102030405060708090a0b0c0d0e0f 0000004000000000 0000100000000000";
    let bytes = sealed(&format!("03000000 {fields} 00 00 00 02"));
    assert_eq!(label().encode(Role::Main), bytes);
    assert_eq!(Label::decode(&bytes).unwrap(), (label(), Role::Main));
    assert_eq!((label().journal(), label().data()), (0x2_0000..0x12_0000, 0x12_0000..1 << 30));
    let (old, _) = Label::decode(&sealed(&format!("01000000 {fields}"))).unwrap();
    assert_eq!(old, Label { format: 1, header: Header::FORMAT_1, ..label() });

    let (db, slot) = (DbLayout::Device, super::header::Slot::Second);
    let moved = Label { db, slot, moved_journal: Some(1 << 24), ..label() };
    let bytes = sealed(&format!("03000000 {fields} 01 00 00 02 01 000000 0000000100000000"));
    assert_eq!((moved.encode(Role::Main), &Label::decode(&bytes).unwrap().0), (bytes, &moved));
    assert_eq!((moved.journal(), moved.data()), (0x100_0000..0x110_0000, 0x2_0000..1 << 30));
}

#[test]
fn a_label_with_a_db_device_has_these_bytes() {
    let db_device = Some(DbDevice { path: "/db".into(), size: 1 << 24 });
    let (db, header) = (DbLayout::Device, Header::LONG);
    let fields = "00400000 000102030405060708090a0b0c0d0e0f
        0000004000000000 0000100000000000  02 01 01 0000000000  0000000100000000 0300 2f6462";
    for format in [2, 3] {
        let label =
            Label { format, db, db_device: db_device.clone(), sparse: true, header, ..label() };
        let bytes = sealed(&format!("0{format}000000 {fields}"));
        assert_eq!(label.encode(Role::Db), bytes);
        assert_eq!(Label::decode(&bytes).unwrap(), (label.clone(), Role::Db));
        assert_eq!((label.journal(), label.data()), (0x20_0000..0x30_0000, 0x20_0000..1 << 30));
        assert_eq!(Label { db_device: None, ..label }.data(), 0x30_0000..1 << 30);
    }
}

#[test]
fn any_flipped_bit_of_the_label_is_noticed() {
    for bit in 0..512 * 8 {
        let mut bytes = label().encode(Role::Main);
        bytes[bit / 8] ^= 1 << (bit % 8);
        let error = Label::decode(&bytes).unwrap_err();
        assert_eq!(matches!(error.kind(), ErrorKind::NoLabel), bit < 16 * 8, "{error}");
    }
}

#[test]
fn each_key_has_these_bytes() {
    let (collection, object) = (CollectionId(id(0x102)), ObjectId(id(3)));
    let all: [(Key, &[u8]); 11] = [
        (Key::new(keys::SUPER, &[keys::SUPERBLOCK_KEY]), b"Ssuperblock"),
        (Key::new(keys::SUPER, &[keys::NEXT_ID_KEY]), b"Snext_id"),
        (Key::new(keys::USAGE, &[keys::USAGE_KEY]), b"Tusage"),
        (Key::collection("name"), b"Cname"),
        (Key::onode(collection, b"\0\xff"), b"O\0\0\0\0\0\0\x01\x02\0\xff"),
        (Key::upload(collection, id(4)), b"U\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\0\x04"),
        (Key::shard(LayerId(object.0), SHARD), b"E\0\0\0\0\0\0\0\x03\0\0\0\0\0\x04\0\0"),
        (Key::entry(object, Table::Attributes, b"key"), b"A\0\0\0\0\0\0\0\x03key"),
        (Key::omap_header(object), b"M\0\0\0\0\0\0\0\x03\0"),
        (Key::entry(object, Table::Omap, b"key"), b"M\0\0\0\0\0\0\0\x03\x01key"),
        (Key::share(ShareId(id(5))), b"X\0\0\0\0\0\0\0\x05"),
    ];
    for (key, bytes) in all {
        assert_eq!((key.prefix.byte(), &key.bytes[..]), (bytes[0], &bytes[1..]));
    }
    assert_eq!(crate::merge_router().name(), ".T:int64_array.b:bitwise_xor");
}

#[test]
fn the_small_records_have_these_bytes() {
    let mut onode = Onode::new(ObjectId(id(7)));
    (onode.size, onode.stored) = (70_000, 4096);
    onode.set_may_have(Table::Attributes, true);
    let mut only = Shard::empty(0, BLOCK);
    (only.written, only.checksums[0]) = (Blocks(1), 0xa0);
    only.slots[0] = Slot::Plain { address: 200 * BLOCK, share: None };
    onode.set_shard(shard_row::encode(&only));
    onode.counts = None;
    assert_eq!(Onode::decode(&hex(OLD_ONODE)).unwrap(), onode);
    onode.set_totals(only.totals(70_000));
    onode.version = crate::Version::from_id(id(9));
    assert_eq!(onode.encode(), hex(ONODE));
    assert_eq!(Onode::decode(&hex(ONODE)).unwrap(), onode);
    for size in [0, SHARD + 1] {
        onode.size = size;
        assert!(Onode::decode(&onode.encode()).is_err(), "a shard at a size of {size}");
    }

    let record =
        |compression, quota| CollectionRecord { id: CollectionId(id(300)), compression, quota };
    for (record, text) in [
        (record(Some(Compression::Zstd), None), COLLECTION),
        (record(Some(Compression::None), None), "01 fb2c01 01 00"),
        (record(None, None), "01 fb2c01 00"),
        (record(None, Some(4096)), "02 fb2c01 00 fb0010"),
    ] {
        assert_eq!(
            (record.encode(), CollectionRecord::decode(&hex(text))),
            (hex(text).into(), Some(record))
        );
    }

    let superblock = Superblock { uuid: "uuid".into(), compression: Compression::Lz4 };
    assert_eq!(codec::encode(&superblock), hex(SUPERBLOCK));

    let mut batch = Batch::new();
    crate::id_source::Ids::set_next(1 << 32, &mut batch);
    assert_eq!(batch.as_bytes(), b"\x01S\x07next_id\x0a\x01\xfd\0\0\0\0\x01\0\0\0");
}

fn inline_onode(size: u64, data: &[u8]) -> Onode {
    let mut onode = Onode::new(ObjectId(id(7)));
    onode.set_may_have(Table::Attributes, true);
    onode.set_content(size, Some(data.to_vec().into()));
    onode
}

#[test]
fn an_onode_with_inline_data_has_these_bytes() {
    let onode = inline_onode(5000, b"hello");
    assert_eq!(onode.encode(), hex(INLINE_ONODE));
    assert_eq!(Onode::decode(&hex(INLINE_ONODE)).unwrap(), onode);
    assert_eq!(Onode::decode(&hex(OLD_INLINE_ONODE)).unwrap(), onode);
    assert_eq!(onode.stored, BLOCK);
}

#[test]
fn inline_data_is_some_of_the_first_block_and_within_the_size() {
    let most = Limit::ObjectSize.bytes();
    let accepts = |(size, len)| Onode::decode(&inline_onode(size, &vec![1; len]).encode()).is_ok();
    assert_eq!([(1, 1), (4096, 4096), (most, 1)].map(accepts), [true; 3]);
    assert_eq!([(0, 0), (1, 0), (1, 2), (5000, 4097), (most + 1, 1)].map(accepts), [false; 5]);
}

#[test]
fn any_flipped_bit_of_an_onode_is_noticed() {
    for text in [ONODE, INLINE_ONODE, OLD_INLINE_ONODE] {
        for bit in 0..hex(text).len() * 8 {
            let mut row = hex(text);
            row[bit / 8] ^= 1 << (bit % 8);
            assert!(Onode::decode(&row).is_err(), "bit {bit} of {text}");
        }
    }
}

#[test]
fn the_statistics_have_these_bytes() {
    let usage = Usage {
        objects: -1,
        allocated: 2,
        stored: 3,
        compressed: 4,
        compressed_allocated: 5,
        compressed_original: 6,
    };
    let lanes = hex("ffffffffffffffff 0200000000000000 0300000000000000
        0400000000000000 0500000000000000 0600000000000000");
    let mut batch = Batch::new();
    usage.add_in(&mut batch);
    assert_eq!(batch.as_bytes(), [&b"\x04T\x05usage\x30"[..], &lanes].concat());
    assert_eq!(Usage::decode(&lanes), Some(usage));
}

#[test]
fn reference_counts_have_these_bytes() {
    let mut counts = RefCounts::default();
    assert_eq!(counts.encode(), None);
    [300, 17, 16, 300].into_iter().for_each(|unit| counts.add_user(unit * BLOCK, &LAYOUT));
    assert_eq!(RefCounts::decode(&hex(OLD_REF_COUNTS), &LAYOUT).unwrap(), counts);
    counts.account = Some(AccountId(id(10)));
    assert_eq!(counts.encode().unwrap(), hex(REF_COUNTS));
    assert_eq!(RefCounts::decode(&hex(REF_COUNTS), &LAYOUT).unwrap(), counts);
}

#[test]
fn reference_counts_are_the_same_row_in_whatever_order_they_came_about() {
    let (mut rng, mut counts, mut model) =
        (fastrand::Rng::with_seed(1), RefCounts::default(), [0; 12]);
    for _ in 0..5000 {
        let unit = rng.usize(..model.len());
        let address = |unit: usize| (100 + unit as u64) * BLOCK;
        if model[unit] > 0 && rng.u8(..5) < 3 {
            model[unit] -= 1;
            assert_eq!(counts.remove_user(address(unit), &LAYOUT).unwrap(), model[unit] == 0);
        } else {
            model[unit] += 1;
            counts.add_user(address(unit), &LAYOUT);
        }
        let mut afresh = RefCounts::default();
        for (unit, &users) in model.iter().enumerate() {
            (0..users).for_each(|_| afresh.add_user(address(unit), &LAYOUT));
            assert_eq!(counts.users(address(unit), &LAYOUT), users);
        }
        assert_eq!(counts, afresh);
    }
}

fn retired(layer: u64, level: Level, start: u64) -> Subtree {
    Subtree::flat(Layer { id: LayerId(id(layer)), account: Some(AccountId(id(10))) }, level, start)
}

fn node() -> (Subtree, Node, Vec<u8>) {
    let (parent, mut node) = (retired(12, Level::SHARD.above(), 1 << 24), Node::EMPTY);
    let own = Layer { account: None, ..parent.layer };
    node.0[0] = Some(retired(11, Level::SHARD, parent.start));
    node.0[2] = Some(Subtree::flat(own, Level::SHARD, parent.start + 2 * SHARD));
    node.0[3] = Some(retired(11, Level::SHARD, parent.start + 3 * SHARD));
    let kinds = hex("0b00000000000000 0a00000000000000 00  0000000000000000 0000000000000000 00");
    (
        Subtree { has_node: true, ..parent },
        node,
        [&hex("01 01 00 02 01")[..], &[0; 60], &kinds].concat(),
    )
}

#[test]
fn the_rows_of_a_shared_map_have_these_bytes() {
    let (parent, mut node, row) = node();
    assert_eq!((node.encode().unwrap(), Node::EMPTY.encode()), (row.clone().into(), None));
    node.0[2] = Some(parent.flat_child(parent.start + 2 * SHARD));
    assert_eq!(Node::decode(parent, &row).unwrap(), node);
    assert_eq!(&parent.key().bytes[..], hex("000000000000000c 01 0000000001000000"));
    let users_key = node.0[3].unwrap().users_key();
    assert_eq!(&users_key.bytes[..], hex("000000000000000b 01 0000000001000000"));
    assert_eq!([parent.key(), users_key].map(|key| key.prefix.byte()), *b"NR");

    let mut users = Users::default();
    assert_eq!(users.encode(), None);
    users.0[..2].copy_from_slice(&[
        Use { other_users: 2, lent: None },
        Use { other_users: 0, lent: Some(ShareId(id(9))) },
    ]);
    assert_eq!(
        (users.encode().unwrap(), Users::decode(&hex(USERS)).unwrap()),
        (hex(USERS).into(), users)
    );

    let mut onode = Onode::new(ObjectId(id(7)));
    let root = retired(11, Level::SHARD.above(), 0);
    let (account, origin) = (AccountId(id(10)), Some(ObjectId(id(4))));
    (onode.size, onode.frozen) = (1 << 20, crate::FreezeId::parse("5-6"));
    onode.kin = Some(Kin { account, origin, layer: LayerId(id(7)), root: Some(root) });
    assert_eq!(
        (onode.encode(), Onode::decode(&hex(CLONED_ONODE)).unwrap()),
        (hex(CLONED_ONODE).into(), onode)
    );

    let garbage = Garbage { own: Some((LayerId(id(7)), 0)), subtrees: vec![root] };
    assert_eq!(codec::encode(&garbage), hex("01  01 07 00  01 0b 01 0a 01 00 00"));
    let (family, home) = (FamilyId(id(8)), Some(CollectionId(id(1))));
    let payer = Account { family, payer: home, objects: 2, bytes: 4096 };
    assert_eq!(codec::encode(&payer), hex("01 08 01 01 02 fb0010"));
    assert_eq!(codec::encode(&Family([(account, home)].into())), hex("01 01 0a 01 01"));
    let footprint = Footprint { objects: 1, stored: 2, allocated: 3, metadata: 4 };
    assert_eq!(footprint.to_row(), [1i64, 2, 3, 4].map(i64::to_le_bytes).concat());
}

#[test]
fn a_shard_has_these_bytes() {
    let mut sample = Shard::empty(0, BLOCK);
    assert_eq!(shard_row::encode(&sample), None);
    let plain = |unit: u64, share| Slot::Plain { address: unit * BLOCK, share };
    let shared = plain(16, Some(ShareId(id(9))));
    sample.written = Blocks(0b1011).or(Blocks::of(16..20));
    sample.slots[..4].copy_from_slice(&[plain(200, None), plain(201, None), Slot::Hole, shared]);
    sample.checksums[..4].copy_from_slice(&[0xa0, 0xa1, 0, 0xa3]);
    sample.slots[16..20].fill(Slot::Compressed(0));
    sample.blobs.push(Blob {
        blocks: 16..20,
        algorithm: Compression::Lz4,
        len: 5000,
        addresses: vec![32 * BLOCK, 40 * BLOCK],
        checksums: vec![0xb1, 0xb2],
        share: None,
    });
    assert_eq!(shard_row::encode(&sample).unwrap(), hex(SHARD_ROW));
    let decoded = shard_row::decode(0, &hex(SHARD_ROW), &LAYOUT).unwrap();
    assert_eq!(format!("{decoded:?}"), format!("{sample:?}"));
}

#[test]
fn a_cut_longer_or_newer_row_is_refused() {
    type Accepts = fn(&[u8]) -> bool;
    let decoders: [(&str, Accepts); 11] = [
        (OLD_INLINE_ONODE, |row| Onode::decode(row).is_ok()),
        (OLD_ONODE, |row| Onode::decode(row).is_ok()),
        (INLINE_ONODE, |row| Onode::decode(row).is_ok()),
        (ONODE, |row| Onode::decode(row).is_ok()),
        (CLONED_ONODE, |row| Onode::decode(row).is_ok()),
        (USERS, |row| Users::decode(row).is_ok()),
        (OLD_REF_COUNTS, |row| RefCounts::decode(row, &LAYOUT).is_ok()),
        (COLLECTION, |row| CollectionRecord::decode(row).is_some()),
        (SUPERBLOCK, |row| codec::decode::<Superblock>(row).is_some()),
        (REF_COUNTS, |row| RefCounts::decode(row, &LAYOUT).is_ok()),
        (SHARD_ROW, |row| shard_row::decode(0, row, &LAYOUT).is_ok()),
    ];
    for (text, accepts) in decoders {
        let row = hex(text);
        assert!(accepts(&row), "{text}");
        assert!((0..row.len()).all(|len| !accepts(&row[..len])), "{text}");
        assert!(!accepts(&[&row[..], &[0]].concat()), "{text}");
        assert!(!accepts(&[&[row[0] + 1], &row[1..]].concat()), "{text}");
    }
}

#[test]
fn a_huge_length_is_refused_and_not_allocated() {
    let exabytes = hex("01 fd0000000000000010");
    assert_eq!(codec::decode::<Superblock>(&exabytes), None);
    assert!(Onode::decode(&hex("01 07 00 00 00 00 01 fd0000000000000010")).is_err());
    assert!(RefCounts::decode(&exabytes, &LAYOUT).is_err());
    let vast = Layout { data: 0..1 << 62, ..LAYOUT };
    assert!(RefCounts::decode(&hex("01 01 10 fd0000000000010000 01"), &vast).is_err());
}

/// `valid` with a few bytes changed, added or dropped; or random bytes after a version.
fn damaged(valid: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), 0..4u8, 0xfb..=0xffu8];
    let edited = vec((any::<Index>(), 0..6, byte), 1..4).prop_map(move |edits| {
        let mut row = valid.clone();
        for (at, how, byte) in edits {
            let at = at.index(row.len());
            match how {
                0 => drop(row.remove(at)),
                1 => row.insert(at, byte),
                2 => drop(row.splice(at..=at, [byte; 9])),
                _ => row[at] = byte,
            }
        }
        row
    });
    prop_oneof![3 => edited, 1 => vec(any::<u8>(), 0..80).prop_map(|rest| [vec![1], rest].concat())]
}

/// What the rest of the store takes for granted of a shard.
fn assert_sound(shard: &Shard, layout: &Layout) {
    let on_device =
        |address: u64| address.is_multiple_of(layout.unit) && layout.data.contains(&address);
    for (nth, slot) in shard.slots[..(SHARD / layout.unit) as usize].iter().enumerate() {
        let written = shard.written.and(shard.blocks_of(nth..nth + 1));
        assert!(match *slot {
            Slot::Hole => written.is_empty(),
            Slot::Plain { address, .. } => !written.is_empty() && on_device(address),
            Slot::Compressed(blob) => written.without(shard.blocks_from(blob)).is_empty(),
        });
    }
    for blob in &shard.blobs {
        assert!(blob.blocks.len() <= 16 && blob.len < blob.blocks.len() as u64 * BLOCK);
        assert_eq!(blob.stored_blocks(layout.unit).count() as u64, blob.len.div_ceil(BLOCK));
        assert!(blob.addresses.iter().copied().all(on_device));
    }
    let again = shard_row::decode(0, &shard_row::encode(shard).unwrap(), layout).unwrap();
    assert_eq!(format!("{again:?}"), format!("{shard:?}"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_label_with_a_good_checksum_is_refused_or_sound(
        edits in vec((16..56usize, prop_oneof![Just(0), any::<u8>()]), 1..4),
    ) {
        let mut bytes = label().encode(Role::Main);
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        let sum = checksum(&bytes[..508]);
        bytes[508..].copy_from_slice(&sum.to_le_bytes());
        if let Ok((label, _)) = Label::decode(&bytes) {
            let (data, unit) = (label.data(), label.allocation_unit);
            prop_assert!([4, 8, 16, 32, 64].map(|kib| kib << 10).contains(&unit));
            prop_assert!(!data.is_empty() && (data.start | data.end).is_multiple_of(unit));
            prop_assert_eq!(label.encode(Role::Main), bytes);
        }
    }

    #[test]
    fn a_damaged_shard_is_refused_or_sound(row in damaged(hex(SHARD_ROW))) {
        if let Ok(shard) = shard_row::decode(0, &row, &LAYOUT) {
            assert_sound(&shard, &LAYOUT);
        }
    }

    #[test]
    fn a_damaged_shard_of_large_units_is_refused_or_sound(
        row in damaged(hex("01 0500ff0000000000  01 02 10 08 8827 07 20 b1000000 b2000000
            40 c801  02  c1 00  a0000000 a2000000")),
    ) {
        let layout = Layout { unit: 16 << 10, ..LAYOUT };
        if let Ok(shard) = shard_row::decode(0, &row, &layout) {
            assert_sound(&shard, &layout);
        }
    }

    #[test]
    fn a_damaged_shard_key_is_refused_or_sound(suffix in damaged(SHARD.to_be_bytes().into())) {
        if let Ok(start) = shard_row::start_from_key(&suffix) {
            prop_assert!(start.is_multiple_of(SHARD) && start < Limit::ObjectSize.bytes());
            prop_assert_eq!(suffix, start.to_be_bytes());
        }
    }

    #[test]
    fn damaged_reference_counts_are_refused_or_sound(row in damaged(hex(REF_COUNTS))) {
        if let Ok(counts) = RefCounts::decode(&row, &LAYOUT)
            && let Some(again) = counts.encode()
        {
            prop_assert_eq!(counts.users(0, &LAYOUT), 0);
            prop_assert_eq!(RefCounts::decode(&again, &LAYOUT).unwrap(), counts);
        }
    }

    #[test]
    fn a_damaged_node_is_refused_or_sound(row in damaged(node().2)) {
        let parent = node().0;
        for (child, index) in Node::decode(parent, &row).iter().flat_map(|node| node.0).zip(0..) {
            prop_assert!(child.is_none_or(|it| !it.has_node && it.start == parent.start + index * SHARD));
        }
    }

    #[test]
    fn a_damaged_onode_is_refused_or_sound(row in damaged(hex(OLD_ONODE))) {
        if let Ok(onode) = Onode::decode(&row) {
            prop_assert!(onode.size <= Limit::ObjectSize.bytes());
            prop_assert_eq!(Onode::decode(&onode.encode()).unwrap(), onode);
        }
    }

    #[test]
    fn an_inline_onode_with_a_good_checksum_is_refused_or_sound(
        mut row in damaged(hex(INLINE_ONODE).split_last_chunk::<4>().unwrap().0.into()),
    ) {
        row[0] = 3;
        row.extend(checksum(&row).to_le_bytes());
        if let Ok(onode) = Onode::decode(&row) {
            let len = onode.inline_data().map(|data| data.len() as u64);
            prop_assert!(len.is_none_or(|len| 0 < len && len <= onode.size.min(BLOCK)));
            prop_assert!(onode.size <= Limit::ObjectSize.bytes());
            prop_assert_eq!(Onode::decode(&onode.encode()).unwrap(), onode);
        }
    }

    #[test]
    fn other_damaged_records_are_refused_or_sound(
        row in prop_oneof![damaged(hex(COLLECTION)), damaged(hex(SUPERBLOCK)), damaged(vec![1; 48])],
    ) {
        if let Some(record) = CollectionRecord::decode(&row) {
            prop_assert_eq!(CollectionRecord::decode(&record.encode()), Some(record));
        }
        if let Some(record) = codec::decode::<Superblock>(&row) {
            prop_assert_eq!(codec::decode(&codec::encode(&record)), Some(record));
        }
        prop_assert_eq!(Usage::decode(&row).is_some(), row.len() == 48);
    }

    #[test]
    fn a_damaged_blob_is_refused_or_has_its_length(
        (algorithm, packed) in prop_oneof![Just(Compression::Lz4), Just(Compression::Zstd)]
            .prop_flat_map(|algorithm| {
                let packed = algorithm.compress(&b"some text ".repeat(800), 4096).unwrap();
                (Just(algorithm), damaged(packed))
            }),
    ) {
        prop_assert!(algorithm.decompress(&packed, 8000).is_none_or(|data| data.len() == 8000));
    }
}

#[test]
fn writing_in_a_part_of_a_shard_gives_the_row_that_writing_in_the_whole_does() {
    let (mut rng, mut parts) = (fastrand::Rng::with_seed(1), 0);
    for unit in [BLOCK, 4 * BLOCK, 16 * BLOCK].repeat(100) {
        let (layout, mut whole) = (Layout { unit, ..LAYOUT }, Shard::empty(SHARD, unit));
        for _ in 0..40 {
            let first = rng.usize(..64);
            let blocks = first..64.min(first + rng.choice([1, 1, 1, 3, 20]).unwrap());
            let (range, mut part) = (whole.range(blocks.clone()), Shard::empty(SHARD, unit));
            if let Some(row) = shard_row::encode(&whole) {
                shard_row::decode_part(&mut part, row, &range, &layout).unwrap();
            }
            parts += usize::from(part.written != whole.written);
            let view = |shard: &Shard, at| (shard.address_of(at), shard.checksums[at]);
            assert!(blocks.clone().all(|at| view(&part, at) == view(&whole, at)));

            // So few places that runs often join.
            let (base, checksum) = (rng.choice([64, 20_000 * BLOCK / unit]).unwrap(), rng.u32(..));
            let share = (rng.u8(..5) == 0).then(|| ShareId(id(300)));
            for shard in [&mut whole, &mut part] {
                for slot in shard.slots_in(&range) {
                    shard.slots[slot] = Slot::Plain { address: (base + slot as u64) * unit, share };
                }
                shard.written = shard.written.or(Blocks::of(blocks.clone()));
                shard.checksums[blocks.clone()].fill(checksum);
            }
            assert_eq!(shard_row::encode(&part), shard_row::encode(&whole));
        }
    }
    assert!(parts > 5000, "{parts}");
}

#[test]
fn no_damage_makes_decoding_a_part_of_a_shard_panic() {
    let mut shard = Shard::empty(0, BLOCK);
    for block in (0..60).filter(|block| block % 7 != 3) {
        shard.slots[block] = Slot::Plain { address: (100 + 2 * block as u64) * BLOCK, share: None };
        shard.written = shard.written.or(Blocks::of(block..block + 1));
    }
    let (row, mut rng) = (shard_row::encode(&shard).unwrap(), fastrand::Rng::with_seed(1));
    let refused = (0..20_000).filter(|_| {
        let (mut row, mut part) = (row.to_vec(), Shard::empty(0, BLOCK));
        row[rng.usize(..180)] = rng.u8(..);
        row.truncate(if rng.bool() { rng.usize(..row.len()) } else { row.len() });
        let start = rng.u64(..SHARD);
        let decoded = shard_row::decode_part(&mut part, row.into(), &(start..start + 1), &LAYOUT);
        decoded.map(|()| shard_row::encode(&part)).is_err()
    });
    assert!(refused.count() > 5000);
}
