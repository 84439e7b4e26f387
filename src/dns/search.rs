//! Asks the nameservers in order, under each search domain in turn.

use std::time::Duration;

use futures_util::future::join_all;
use hickory_proto::rr::Name;

use super::nameserver::{Nameserver, Question};
use super::records::{NameserverError, Records};
use super::resolv_conf::ResolvConf;

const MAX_ALIASES: usize = 8;

pub(crate) struct SearchResult {
    pub full_name: Name,
    /// One for each question.
    pub replies: Vec<Result<Records, NameserverError>>,
}

/// Finds the first full name that has records for any of its `questions`. If one had them before,
/// it is `last` and no other is tried: the same name in another domain is another service.
pub(crate) async fn search(
    settings: &ResolvConf,
    name: &str,
    last: Option<&Name>,
    questions: impl Fn(&Name) -> Vec<Question>,
) -> Result<Option<SearchResult>, String> {
    let name = Name::from_ascii(name).map_err(|error| error.to_string())?;
    let mut full_names = settings.full_names(name);
    if let Some(last) = last.filter(|last| full_names.contains(last)) {
        full_names = vec![last.clone()];
    }
    let mut failure = None;
    for full_name in full_names {
        let asked = questions(&full_name).into_iter().map(|question| follow(settings, question));
        let replies = join_all(asked).await;
        if replies.iter().flatten().any(|records| !records.items.is_empty()) {
            return Ok(Some(SearchResult { full_name, replies }));
        }
        // Some servers never reply about AAAA, which is why only the first question counts here.
        if let Some(Err(NameserverError::NoReply(error))) = replies.first() {
            return Err(error.clone());
        }
        let mut failures = replies.into_iter().filter_map(Result::err);
        failure =
            failure.or(failures.find(|failure| !matches!(failure, NameserverError::NoSuchName)));
    }
    failure.map_or(Ok(None), |failure| Err(failure.to_string()))
}

/// Follows the CNAME records that a server has not followed itself.
async fn follow(settings: &ResolvConf, mut question: Question) -> Result<Records, NameserverError> {
    let mut ttl = Duration::MAX;
    for _ in 0..MAX_ALIASES {
        let mut records = ask_in_order(settings, &question).await?;
        ttl = ttl.min(records.ttl);
        match records.alias.take() {
            Some(alias) if records.items.is_empty() => question.name = alias,
            _ => return Ok(Records { ttl, ..records }),
        }
    }
    Err(NameserverError::Declined("its CNAME records have no end".to_owned()))
}

/// The first server that gives an answer decides, even if its answer is that there is no such name.
async fn ask_in_order(
    settings: &ResolvConf,
    question: &Question,
) -> Result<Records, NameserverError> {
    let servers = settings.servers_for(&question.name);
    let mut failure = NameserverError::NoReply("there is no nameserver".to_owned());
    for &address in (0..settings.attempts).flat_map(|_| &servers) {
        match (Nameserver { address, settings }).ask(question).await {
            Err(NameserverError::NoReply(_)) if matches!(failure, NameserverError::Declined(_)) => {
            }
            Err(latest @ (NameserverError::NoReply(_) | NameserverError::Declined(_))) => {
                failure = latest
            }
            decided => return decided,
        }
    }
    Err(failure)
}
