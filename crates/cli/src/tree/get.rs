//! `get -r`: objects written to the paths that their names spell.

use std::path::Path;

use anyhow::Result;

use super::output_folder::OutputFolder;
use crate::error::is_from_store;
use crate::files::mode_and_time::{MODE, ModeAndTime, TIME};
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection, Table};
use crate::objects::download;
use crate::objects::folder::check_exists;
use crate::objects::tally::Tally;
use crate::service::client::Client;

pub(crate) fn get(args: &StoreArgs, selection: &Selection, folder: &Path) -> Result<()> {
    args.with_client_from(streaming_options(), |client| {
        let prefix = selection.prefix();
        check_exists(client, selection)?;
        let mut target = OutputFolder::open(folder, args.store_files())?;
        let mut tally = Tally::new("reading");
        for object in client.objects(selection) {
            let object = object?;
            match get_file(client, &object, &object.name[prefix.len()..], &mut target, &tally) {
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
    client: &Client<'_>,
    object: &Object,
    path: &[u8],
    target: &mut OutputFolder,
    tally: &Tally,
) -> Result<()> {
    let size = client.stat(object)?.size;
    let attribute = |key: &str| client.entry(object, Table::Attributes, key.as_bytes());
    let kept = ModeAndTime::parse(attribute(MODE)?.as_deref(), attribute(TIME)?.as_deref());
    target.write(path, kept, |file| {
        download::save_sparse(client, object, 0..size, file, tally.progress())
    })
}
