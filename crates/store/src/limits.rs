//! The sizes that the store refuses to exceed.

/// The disk format that this version writes. It reads and upgrades all earlier ones.
pub const FORMAT_VERSION: u32 = 3;

/// A size that the store refuses to exceed.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, serde::Serialize, serde::Deserialize,
)]
#[non_exhaustive]
pub enum Limit {
    /// 255 bytes.
    #[strum(to_string = "a collection name")]
    CollectionName,
    /// 4 KiB.
    #[strum(to_string = "an object name")]
    ObjectName,
    /// 16 TiB.
    #[strum(to_string = "an object size")]
    ObjectSize,
    /// 64 KiB.
    #[strum(to_string = "an attribute name")]
    AttributeName,
    /// 1 MiB.
    #[strum(to_string = "an attribute")]
    Attribute,
    /// 64 KiB.
    #[strum(to_string = "an omap key")]
    OmapKey,
    /// 64 MiB, for the header too.
    #[strum(to_string = "an omap value")]
    OmapValue,
    /// 1 GiB: its data, keys and values, and what its clones must copy. Apart from that, the
    /// whole blocks that its partial overwrites rewrite.
    #[strum(to_string = "a transaction")]
    Transaction,
    /// 1 GiB, after clamping to the object's size.
    #[strum(to_string = "a read")]
    Read,
}

impl Limit {
    /// The most that is allowed.
    pub const fn bytes(self) -> u64 {
        match self {
            Self::CollectionName => 255,
            Self::ObjectName => 4 << 10,
            Self::ObjectSize => 16 << 40,
            Self::AttributeName | Self::OmapKey => 64 << 10,
            Self::Attribute => 1 << 20,
            Self::OmapValue => 64 << 20,
            Self::Transaction | Self::Read => 1 << 30,
        }
    }
}
