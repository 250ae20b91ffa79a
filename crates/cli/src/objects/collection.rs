//! Noticing when a collection's name is a slip.

/// Whether this is how a path starts. Such a name is allowed, but as part of an `OBJ` it mostly
/// means that a file was typed where an object belongs.
pub(crate) fn starts_a_path(collection: &str) -> bool {
    matches!(collection, "." | ".." | "~")
}
