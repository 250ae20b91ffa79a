//! `get -r`: objects written to the paths that their names spell.

use std::path::Path;

use anyhow::Result;
use bluestore::Readable;
use bluestore_archive::file_info::{MODE, ModeAndTime, TIME};

use super::output_folder::OutputFolder;
use super::tally::Tally;
use crate::error::is_from_store;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection};
use crate::objects::download;

pub(crate) fn get(args: &StoreArgs, selection: &Selection, folder: &Path) -> Result<()> {
    args.open(streaming_options(), |store| {
        let view = &*store.stable_view(&selection.collection)?;
        selection.check_exists(view)?;
        let mut target = OutputFolder::open(folder, args.store_files())?;
        let mut tally = Tally::new("reading");
        for name in selection.names(view) {
            let path = &name?[selection.prefix().len()..];
            let object = selection.object(path);
            match get_file(view, &object, path, &mut target, &tally) {
                Ok(()) => tally.succeed(),
                Err(error) if is_from_store(&error) => tally.fail(&error),
                Err(error) => tally.fail(&error.context(object.to_string())),
            }
        }
        target.sync()?;
        tally.finish()
    })
}

fn get_file(
    view: &dyn Readable,
    object: &Object,
    path: &[u8],
    target: &mut OutputFolder,
    tally: &Tally,
) -> Result<()> {
    let Object { collection, name } = object;
    let size = view.stat(collection, name)?.size;
    let attribute = |key: &str| view.attr_get(collection, name, key);
    let kept = ModeAndTime::parse(attribute(MODE)?.as_deref(), attribute(TIME)?.as_deref());
    target.write(path, kept, |file| {
        download::save_sparse(view, object, 0..size, file, tally.progress())
    })
}
