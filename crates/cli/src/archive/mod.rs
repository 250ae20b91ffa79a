//! `export` and `import`: a whole store as a tar stream. `docs/cli.md` gives the layout.

mod export;
mod import;
mod layout;
mod staging;

pub(crate) use self::export::{ExportArgs, export};
pub(crate) use self::import::{ImportArgs, import};
