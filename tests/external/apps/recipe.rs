//! The pools of `conf/examples`, with a test's own upstreams.

use testkit::config;

/// A pool's settings without its upstreams. The pool is called `web`.
#[derive(Clone)]
pub struct Recipe(String);

impl Recipe {
    pub fn new(settings: &str) -> Self {
        Self(settings.to_owned())
    }

    pub fn shipped(name: &str) -> Self {
        let path = format!("{}/conf/examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let text = std::fs::read_to_string(path).unwrap();
        let (pool, settings) = text.split_once("\n[pool.").unwrap().1.split_once("]\n").unwrap();
        let (before, rest) = settings.split_once("upstreams = [\n").unwrap();
        let after = rest.split_once("\n]\n").unwrap().1;
        Self(format!("{before}{after}").replace(&format!("[pool.{pool}."), "[pool.web."))
    }

    /// The recipe without `learn`, `on_move` and `pin`: a plain ring, or plain balancing.
    pub fn key_alone(&self) -> Self {
        let chooses = |line: &&str| line.starts_with("key = ") || line.starts_with("balance = ");
        Self::new(self.0.lines().find(chooses).unwrap())
    }

    /// Adds settings that the recipe does not have.
    pub fn with(self, settings: &str) -> Self {
        Self(format!("{settings}\n{}", self.0))
    }

    pub fn without(self, setting: &str) -> Self {
        let others = self.0.lines().filter(|line| !line.starts_with(&format!("{setting} = ")));
        Self(Vec::from_iter(others).join("\n"))
    }

    /// Fails if `from` is missing, so that a changed recipe cannot go unnoticed.
    pub fn swap(self, from: &str, to: &str) -> Self {
        assert!(self.0.contains(from), "{from:?} is not in:\n{}", self.0);
        Self(self.0.replace(from, to))
    }

    /// A whole configuration.
    pub fn config(&self, upstreams: impl IntoIterator<Item = String>) -> String {
        let upstreams = Vec::from_iter(upstreams).join(", ");
        config("", &format!("upstreams = [{upstreams}]\n{}", self.0))
    }
}
