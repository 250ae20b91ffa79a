//! Follows each path that a module mentions to the file that defines what it names.

use super::source::{ModulePath, Modules};

/// One file's use of something that another defines.
pub(super) struct Dependency {
    pub(super) from: ModulePath,
    pub(super) to: ModulePath,
    /// The path as written, and where.
    pub(super) evidence: String,
}

pub(super) fn dependencies(modules: &Modules) -> Vec<Dependency> {
    let mut resolver = Resolver { modules, in_progress: Vec::new() };
    let mut found = Vec::new();
    for (name, module) in modules {
        for mention in module.scope.mentions() {
            for meaning in resolver.resolve(name, &mention.segments) {
                // To name a module is not yet to use anything that its own file defines.
                let Meaning::ItemOf(owner) = meaning else { continue };
                let (from, to) = (module.file.module.clone(), modules[&owner].file.module.clone());
                if from != to {
                    let (path, file) = (mention.segments.join("::"), module.file.path.display());
                    let evidence = format!("`{path}` at {file}:{}", mention.line);
                    found.push(Dependency { from, to, evidence });
                }
            }
        }
    }
    found
}

/// What a name stands for. One name can be both, as a function `run` in a module `run` is.
enum Meaning {
    Module(ModulePath),
    ItemOf(ModulePath),
}

struct Resolver<'a> {
    modules: &'a Modules,
    /// The lookups under way, since imports can lead back to themselves.
    in_progress: Vec<(ModulePath, String)>,
}

impl Resolver<'_> {
    /// Gives nothing for what is another crate's, or local to a function.
    fn resolve(&mut self, within: &ModulePath, path: &[String]) -> Vec<Meaning> {
        let mut meanings = vec![Meaning::Module(within.clone())];
        for segment in path {
            // What follows an item is one of its variants or methods.
            let Some(module) = module_among(&meanings) else { break };
            meanings = match segment.as_str() {
                "crate" => vec![Meaning::Module(ModulePath::default())],
                "self" => vec![Meaning::Module(module.clone())],
                "super" => module.parent().map(Meaning::Module).into_iter().collect(),
                // A glob may bring in traits, which are then used without being named.
                "*" => vec![Meaning::ItemOf(module.clone())],
                name => self.look_up(module, name),
            };
        }
        meanings
    }

    fn look_up(&mut self, module: &ModulePath, name: &str) -> Vec<Meaning> {
        let (scope, child) = (&self.modules[module].scope, module.child(name));
        let mut meanings = Vec::new();
        if self.modules.contains_key(&child) {
            meanings.push(Meaning::Module(child));
        }
        if scope.defines(name) {
            meanings.push(Meaning::ItemOf(module.clone()));
        }
        let lookup = (module.clone(), name.to_owned());
        if self.in_progress.contains(&lookup) {
            return meanings;
        }
        self.in_progress.push(lookup);
        for import in scope.imports(name) {
            meanings.extend(self.resolve(module, &import.segments));
        }
        if meanings.is_empty() && scope.imports(name).next().is_none() {
            for glob in scope.globs() {
                if let Some(source) = module_among(&self.resolve(module, &glob.segments)) {
                    meanings.extend(self.look_up(source, name));
                }
            }
        }
        self.in_progress.pop();
        meanings
    }
}

fn module_among(meanings: &[Meaning]) -> Option<&ModulePath> {
    meanings.iter().find_map(|meaning| match meaning {
        Meaning::Module(module) => Some(module),
        Meaning::ItemOf(_) => None,
    })
}
