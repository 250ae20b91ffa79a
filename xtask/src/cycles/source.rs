//! Reads a crate's modules from disk, following `mod` lines as the compiler does.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result};
use syn::ext::IdentExt;
use syn::{Expr, ExprLit, Item, ItemMod, Lit};

use super::scope::{Scope, is_for_tests};

pub(super) type Modules = BTreeMap<ModulePath, Module>;

pub(super) struct Module {
    pub(super) file: SourceFile,
    pub(super) scope: Scope,
}

#[derive(Clone)]
pub(super) struct SourceFile {
    pub(super) path: PathBuf,
    /// The module that is the whole file. Inline modules count as parts of it.
    pub(super) module: ModulePath,
}

/// Reads the crate whose first file is `root`. All paths are relative to `base`.
pub(super) fn read_crate(base: &Path, root: &Path) -> Result<Modules> {
    let mut reader = Reader { base, modules: Modules::new() };
    let file = SourceFile { path: root.to_owned(), module: ModulePath::default() };
    reader.read_file(&file, &root.with_file_name(""))?;
    Ok(reader.modules)
}

struct Reader<'a> {
    base: &'a Path,
    modules: Modules,
}

impl Reader<'_> {
    /// `folder` is where the files of the module's children lie.
    fn read_file(&mut self, file: &SourceFile, folder: &Path) -> Result<()> {
        let parse =
            || anyhow::Ok(syn::parse_file(&fs::read_to_string(self.base.join(&file.path))?)?);
        let syntax = parse().with_context(|| format!("cannot read {}", file.path.display()))?;
        let items = if is_for_tests(&syntax.attrs) { &[][..] } else { &syntax.items };
        self.add(&file.module, items, file, folder)
    }

    fn add(
        &mut self,
        module: &ModulePath,
        items: &[Item],
        file: &SourceFile,
        folder: &Path,
    ) -> Result<()> {
        self.modules.insert(module.clone(), Module { file: file.clone(), scope: Scope::of(items) });
        for item in items {
            let Item::Mod(child) = item else { continue };
            if is_for_tests(&child.attrs) {
                continue;
            }
            let module = module.child(&child.ident.to_string());
            let folder = folder.join(child.ident.unraw().to_string());
            if let Some((_, items)) = &child.content {
                self.add(&module, items, file, &folder)?;
            } else if let Some(given) = path_attribute(child) {
                let path = file.path.with_file_name(given);
                let folder = path.with_file_name("");
                self.read_file(&SourceFile { path, module }, &folder)?;
            } else {
                let beside = folder.with_extension("rs");
                let is_beside = self.base.join(&beside).exists();
                let path = if is_beside { beside } else { folder.join("mod.rs") };
                self.read_file(&SourceFile { path, module }, &folder)?;
            }
        }
        Ok(())
    }
}

fn path_attribute(module: &ItemMod) -> Option<String> {
    let attribute = module.attrs.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
        _ => None,
    }
}

/// The names that lead from the crate's root to a module. The default is the root.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ModulePath(Vec<String>);

impl ModulePath {
    pub(super) fn child(&self, name: &str) -> Self {
        Self([&self.0[..], &[name.to_owned()]].concat())
    }

    pub(super) fn parent(&self) -> Option<Self> {
        self.0.split_last().map(|(_, above)| Self(above.to_vec()))
    }

    /// The innermost module that is, or holds, both.
    pub(super) fn common_ancestor(&self, other: &Self) -> Self {
        let shared = self.0.iter().zip(&other.0).take_while(|(ours, theirs)| ours == theirs);
        Self(self.0[..shared.count()].to_vec())
    }

    /// The child of `ancestor` that is or holds this module, or else `ancestor` itself.
    pub(super) fn branch_of(&self, ancestor: &Self) -> Self {
        Self(self.0.iter().take(ancestor.0.len() + 1).cloned().collect())
    }
}

impl fmt::Display for ModulePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.0.is_empty() { "crate".to_owned() } else { self.0.join("::") })
    }
}
