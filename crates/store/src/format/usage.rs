//! The rows of statistics: one for the store, and one for each collection.
//!
//! They are little-endian lanes that a merge adds up, so that transactions of different collections
//! need no order. The same types hold a change to them.

use std::ops::{Add, AddAssign, Sub, SubAssign};

use bytes::Bytes;

use super::keys::{CollectionId, Key, USAGE, USAGE_KEY};
use crate::kvstore::Batch;

/// Gives a struct of numbers `+` and `-`, field by field. Only damage makes them wrap.
macro_rules! arithmetic {
    ($name:ident: $($field:ident),*) => {
        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self { $($field: self.$field.wrapping_add(other.$field)),* }
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self { $($field: self.$field.wrapping_sub(other.$field)),* }
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl SubAssign for $name {
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }
    };
}

/// Makes a row of a struct of `i64`s, in the order given.
macro_rules! lanes {
    ($name:ident: $($field:ident),*) => {
        arithmetic!($name: $($field),*);

        impl $name {
            fn encode(self) -> [u8; size_of::<Self>()] {
                let lanes = [$(self.$field.to_le_bytes()),*];
                lanes.as_flattened().try_into().expect("every field is a lane")
            }

            pub(crate) fn decode(row: &[u8]) -> Option<Self> {
                let (&[$($field),*], []) = row.as_chunks() else { return None };
                Some(Self { $($field: i64::from_le_bytes($field)),* })
            }
        }
    };
}

/// The store's statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) objects: i64,
    pub(crate) allocated: i64,
    pub(crate) stored: i64,
    pub(crate) compressed: i64,
    pub(crate) compressed_allocated: i64,
    pub(crate) compressed_original: i64,
}

lanes!(Usage: objects, allocated, stored, compressed, compressed_allocated, compressed_original);

impl Usage {
    pub(crate) fn set_in(self, batch: &mut Batch) {
        batch.set(USAGE, USAGE_KEY, &self.encode());
    }

    pub(crate) fn add_in(self, batch: &mut Batch) {
        batch.merge(USAGE, USAGE_KEY, &self.encode());
    }
}

/// A collection's statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Footprint {
    pub(crate) objects: i64,
    pub(crate) stored: i64,
    /// Its objects' own space, and that of the accounts that it pays for.
    pub(crate) allocated: i64,
    /// Its names, inline data, attributes and omaps. To count those, a write must read what it
    /// replaces, so this is 0 in a collection without a quota.
    pub(crate) metadata: i64,
}

lanes!(Footprint: objects, stored, allocated, metadata);

impl Footprint {
    /// That of an attribute or an omap's row.
    pub(crate) fn of_entry(key: &Key, value: &[u8]) -> Self {
        Self { metadata: (key.bytes.len() + value.len()) as i64, ..Self::default() }
    }

    /// What a quota limits.
    pub(crate) fn charged(self) -> i64 {
        self.allocated.saturating_add(self.metadata)
    }

    pub(crate) fn to_row(self) -> Bytes {
        Bytes::copy_from_slice(&self.encode())
    }

    pub(crate) fn add_in(self, collection: CollectionId, batch: &mut Batch) {
        batch.merge(USAGE, &Key::usage(collection).bytes, &self.encode());
    }
}

/// What the shards of an object, or some of them, add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    /// The bytes that are not in holes.
    pub(crate) stored: u64,
    /// The part of those that is compressed.
    pub(crate) compressed: u64,
    /// The space that has never been shared.
    pub(crate) own: u64,
}

arithmetic!(Totals: stored, compressed, own);
