//! A pool's `balance` and `missing_key`: how a request is placed when no pin or held key decides.

/// A way to choose an upstream that needs no key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keyless {
    RoundRobin,
    LeastLoad,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Balance {
    Hash,
    Keyless(Keyless),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MissingKey {
    ClientIp,
    Keyless(Keyless),
    Reject,
}

impl Balance {
    pub(super) const ALL: [Self; 3] =
        [Self::Hash, Self::Keyless(Keyless::RoundRobin), Self::Keyless(Keyless::LeastLoad)];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hash => "hash",
            Self::Keyless(Keyless::RoundRobin) => "round_robin",
            Self::Keyless(Keyless::LeastLoad) => "least_load",
        }
    }
}

impl MissingKey {
    pub(super) const ALL: [Self; 4] = [
        Self::ClientIp,
        Self::Keyless(Keyless::RoundRobin),
        Self::Keyless(Keyless::LeastLoad),
        Self::Reject,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ClientIp => "client_ip",
            Self::Keyless(keyless) => Balance::Keyless(keyless).name(),
            Self::Reject => "reject",
        }
    }
}
