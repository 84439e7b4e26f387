//! The conditions that a route puts on a request, apart from its host and path.

use http::{HeaderName, Method};

use super::key::header_name;
use super::listener::Listener;
use super::names::DefinedNames;
use super::value::{Section, Value};

/// An empty list matches every request. The lists are sorted, so that the same conditions compare
/// equal in whatever order they were written.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Conditions {
    pub listeners: Vec<String>,
    /// The methods are in upper case.
    pub methods: Vec<Method>,
    pub query: Vec<FieldMatch<String>>,
    pub headers: Vec<FieldMatch<HeaderName>>,
}

/// A query parameter or a header that a request has to have.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct FieldMatch<Name> {
    pub name: Name,
    /// `None` accepts any value.
    pub value: Option<String>,
}

impl Conditions {
    pub(crate) fn count(&self) -> usize {
        let lists = usize::from(!self.listeners.is_empty()) + usize::from(!self.methods.is_empty());
        lists + self.query.len() + self.headers.len()
    }

    /// Whether the route applies on `listener`. On a listener with a `redirect`, only the routes
    /// that name it apply.
    pub(crate) fn apply_on(&self, listener: &Listener) -> bool {
        match &self.listeners[..] {
            [] => listener.redirect.is_none(),
            names => listener.name.as_ref().is_some_and(|name| names.contains(name)),
        }
    }

    pub(super) fn read(route: &Section, listeners: &DefinedNames) -> Option<Self> {
        let parameter = |name: &str| match name {
            "" => Err("a parameter needs a name".to_owned()),
            name => Ok(name.to_owned()),
        };
        let listeners = any_of(route.get("listeners"), |name| listeners.read(name));
        let methods = any_of(route.get("methods"), |method| method.parse(parse_method));
        let query = fields(route.get("query"), parameter);
        let headers = fields(route.get("headers"), header_name);
        let mut all =
            Self { listeners: listeners?, methods: methods?, query: query?, headers: headers? };
        all.listeners.sort();
        all.methods.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        all.query.sort();
        all.headers.sort_by(|a, b| a.name.as_str().cmp(b.name.as_str()));
        Some(all)
    }
}

pub(super) fn any_of<'a, T>(
    list: Option<Value<'a>>,
    read: impl FnMut(Value<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let Some(list) = list else { return Some(Vec::new()) };
    match list.list(read)? {
        none if none.is_empty() => list.refuse("an empty list matches nothing; delete the setting"),
        some => Some(some),
    }
}

fn fields<T>(
    table: Option<Value>,
    parse_name: impl Fn(&str) -> Result<T, String>,
) -> Option<Vec<FieldMatch<T>>> {
    let field = |value: Value| {
        let name = value.accept(parse_name(value.decoded(value.name)?));
        let wanted = Some(value.word()?).filter(|&text| text != "*");
        Some(FieldMatch { name: name?, value: wanted.map(str::to_owned) })
    };
    let fields: Vec<_> = table.into_iter().flat_map(Value::named).map(field).collect();
    fields.into_iter().collect()
}

pub(super) fn parse_method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse().ok().filter(|_| !text.contains(['*', '|']));
    method.ok_or_else(|| format!("{text:?} is not a method; write a list like [\"GET\", \"HEAD\"]"))
}
