//! Arguments that name objects.

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::names::{Object, Selection};

pub(crate) fn selection() -> impl TypedValueParser<Value = Selection> {
    OsStringValueParser::new().try_map(Selection::parse)
}

pub(crate) fn object() -> impl TypedValueParser<Value = Object> {
    selection().try_map(Selection::into_object)
}
