//! Keeps an experiment's figures in a Markdown page up to date.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

const END: &str = "<!-- end -->";

/// A page with marked places: `<!-- table of NAME -->` or `<!-- source of NAME -->`, up to [`END`].
pub(crate) struct Page {
    path: PathBuf,
    marks: [String; 2],
}

impl Page {
    /// Checks for the marks now, so that their absence does not waste a run.
    pub(crate) fn open(path: &Path, name: &str) -> Result<Self> {
        let marks = ["table", "source"].map(|what| format!("<!-- {what} of {name} -->"));
        let page = Self { path: path.to_owned(), marks };
        page.filled_with(["", ""])?;
        Ok(page)
    }

    pub(crate) fn picture_folder(&self) -> PathBuf {
        self.path.with_file_name("img")
    }

    pub(crate) fn update(&self, table: &str, source: &str) -> Result<()> {
        fs::write(&self.path, self.filled_with([table, source])?)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn filled_with(&self, contents: [&str; 2]) -> Result<String> {
        let (path, [table, source]) = (self.path.display(), &self.marks);
        let mut text =
            fs::read_to_string(&self.path).with_context(|| format!("cannot read {path}"))?;
        ensure!(
            text.contains(table) || text.contains(source),
            "{path} has no `{table}` or `{source}`"
        );
        for (mark, content) in self.marks.iter().zip(contents) {
            let Some((before, rest)) = text.split_once(mark) else { continue };
            // Another mark before the end would mean that this one's is missing.
            let after = rest.find("<!--").and_then(|next| rest[next..].strip_prefix(END));
            let after = after.with_context(|| format!("{path} has no `{END}` after `{mark}`"))?;
            text = format!("{before}{mark}\n\n{}\n\n{END}{after}", content.trim_end());
        }
        Ok(text)
    }
}
