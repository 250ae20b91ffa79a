//! Telling a store's files by their names.

/// The kinds of file that RocksDB numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Table,
    /// A write-ahead log.
    Log,
    Manifest,
    Options,
    /// A file that is to be renamed once it is whole.
    Draft,
}

pub(super) fn numbered(name: &str) -> Option<(Kind, u64)> {
    let forms = [
        ("", ".sst", Kind::Table),
        ("", ".log", Kind::Log),
        ("MANIFEST-", "", Kind::Manifest),
        ("OPTIONS-", "", Kind::Options),
        ("", ".dbtmp", Kind::Draft),
        ("OPTIONS-", ".dbtmp", Kind::Draft),
    ];
    forms.into_iter().find_map(|(start, end, kind)| {
        Some((kind, name.strip_prefix(start)?.strip_suffix(end)?.parse().ok()?))
    })
}

pub(super) fn kind(name: &str) -> Option<Kind> {
    numbered(name).map(|(kind, _)| kind)
}

pub(super) fn log_number(name: &str) -> Option<u64> {
    numbered(name).and_then(|(kind, number)| (kind == Kind::Log).then_some(number))
}

/// Whether the file holds rows, or says how to find them.
pub(super) fn is_state(name: &str) -> bool {
    numbered(name).is_some_and(|(kind, _)| kind != Kind::Draft)
        || matches!(name, "CURRENT" | "IDENTITY" | "SEAL")
}
