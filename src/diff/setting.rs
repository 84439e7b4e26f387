//! A setting in a form that can be compared and named.

use std::fmt::{self, Debug, Display};

pub(crate) struct Setting {
    pub name: &'static str,
    pub effect: Effect,
    value: String,
    /// Whether `value` is fit for people to read.
    is_readable: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    /// A change can send requests elsewhere while every upstream is up.
    Always,
    /// A change shows only when an upstream fails or joins.
    OnUpstreamChange,
}

pub(crate) struct SettingChange {
    old: Setting,
    pub new: Setting,
}

impl Setting {
    /// A setting whose old and new value are reported.
    pub(crate) fn shown(name: &'static str, value: impl Display) -> Self {
        Self { name, effect: Effect::Always, value: value.to_string(), is_readable: true }
    }

    pub(crate) fn optional(name: &'static str, value: Option<impl Display>) -> Self {
        Self::shown(name, value.map_or("none".to_owned(), |value| value.to_string()))
    }

    /// A setting that is only reported to have changed.
    pub(crate) fn opaque(name: &'static str, value: impl Debug) -> Self {
        Self { is_readable: false, ..Self::shown(name, format!("{value:?}")) }
    }

    pub(crate) fn on_upstream_change(self) -> Self {
        Self { effect: Effect::OnUpstreamChange, ..self }
    }
}

/// Both lists have the same settings in the same order.
pub(crate) fn changes(old: Vec<Setting>, new: Vec<Setting>) -> impl Iterator<Item = SettingChange> {
    let pairs = old.into_iter().zip(new).map(|(old, new)| SettingChange { old, new });
    pairs.filter(|change| change.old.value != change.new.value)
}

impl Display for SettingChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { old, new } = self;
        match new.is_readable {
            true => write!(f, "{} changes from {} to {}", new.name, old.value, new.value),
            false => write!(f, "{} changes", new.name),
        }
    }
}
