//! What must hold for every exchange, judged from what its peers saw and from the access log.

use std::cell::Ref;
use std::collections::BTreeMap;
use std::fmt::Write;

use http::{Method, Version};
use regex::Regex;
use serde::Deserialize;

use crate::http1::is_malformed;
use crate::message::Framing;
use crate::plan::{Exchange, Kind, SHORT_TIMEOUT, Transport};
use crate::record::{Body, Record, Reply};
use crate::round::Round;

const EXAMPLES_OF_A_FAULT: usize = 10;

#[derive(Debug, Deserialize)]
struct LogLine<'a> {
    target: Option<&'a str>,
    status: u16,
    bytes: usize,
    duration: f64,
    cause: Option<&'a str>,
}

struct Case<'a> {
    exchange: &'a Exchange,
    record: Ref<'a, Record>,
    lines: &'a [LogLine<'a>],
}

type Check = Result<(), &'static str>;

fn require(holds: bool, fault: &'static str) -> Check {
    if holds { Ok(()) } else { Err(fault) }
}

impl Case<'_> {
    /// `before` is the exchange before it on its HTTP/1 connection.
    fn check(&self, before: Option<&Self>) -> Check {
        self.check_isolation()?;
        require(!self.record.has_hung, "an exchange hung")?;
        self.check_ends()?;
        // HTTP/1 can show a cut only by closing, even once the whole response has gone out.
        let is_behind_cut = before.is_some_and(Self::was_cut) && self.record.reply.is_none();
        if !is_behind_cut {
            self.check_success()?;
        }
        self.check_log()
    }

    /// Each byte belongs to its exchange, whatever anybody did.
    fn check_isolation(&self) -> Check {
        let Self { exchange, record, .. } = self;
        require(record.foreign_heads.is_empty(), "a head belongs to another exchange")?;
        require(record.bodies().all(|body| !body.is_foreign.get()), "a body has foreign bytes")?;
        let cuts = record.bodies().filter_map(|body| body.end.get()?.as_ref().err());
        let mut errors = cuts.chain(&record.error);
        require(!errors.any(|error| is_malformed(error)), "Ringway sent bytes that are not HTTP")?;
        let is_repeated = record.arrivals.len() - record.refusals > 1;
        require(!(is_repeated && exchange.method == Method::POST), "a POST arrived twice")?;
        let limit = exchange.pool.max_body_size.filter(|_| !exchange.is_tunnel);
        let is_within = |body: &Body| limit.is_none_or(|most| body.received.get() <= most);
        require(record.arrivals.iter().all(|body| is_within(body)), "a body passed its limit")
    }

    /// A clean end is a whole body, whatever anybody did.
    fn check_ends(&self) -> Check {
        let Self { exchange, record, .. } = self;
        // A tunnel's cut cannot be shown on a Unix socket, which has no reset.
        let shows_cuts = !(exchange.is_tunnel && exchange.pool.transport == Transport::Unix);
        for body in record.arrivals.iter().filter(|body| body.ended_cleanly() && shows_cuts) {
            require(!body.is_short(), "a request was cut, and its end looked clean")?;
            let has_all = body.has_trailers.get() == exchange.request.has_trailers;
            require(has_all, "a request lost its trailers")?;
        }
        if let Some(Reply { attempt: Some(attempt), body, .. }) = &record.reply
            && body.ended_cleanly()
        {
            require(!body.is_short(), "a response was cut, and its end looked clean")?;
            let are_due = exchange.answer(*attempt).response.has_trailers
                && exchange.client.version != Version::HTTP_10;
            require(body.has_trailers.get() == are_due, "a response lost its trailers")?;
        }
        Ok(())
    }

    /// An exchange in which nobody made a fault succeeds.
    fn check_success(&self) -> Check {
        let Self { exchange, record, .. } = self;
        if self.is_clients_fault() || record.was_behind_close {
            return Ok(());
        }
        let may_fail = self.is_upstreams_fault() || self.has_timed_out();
        let Some(reply) = &record.reply else {
            // A reset may overtake the head of a response that was cut.
            let was_answered = !record.arrivals.is_empty();
            let is_cut = was_answered && (may_fail || exchange.is_too_large());
            return require(is_cut, "a request got no response");
        };
        let Some(attempt) = reply.attempt else {
            require(reply.body.ended_cleanly(), "a response of Ringway's own was cut")?;
            let is_due = match reply.status {
                413 => exchange.is_too_large(),
                408 | 504 => self.has_timed_out(),
                502 => self.is_upstreams_fault(),
                503 => exchange.pool.kind == Kind::Unreliable,
                _ => false,
            };
            return require(is_due, "a bystander was refused");
        };
        if may_fail || exchange.is_too_large() {
            return Ok(());
        }
        require(reply.body.ended_cleanly(), "a bystander's response was cut")?;
        let answer = exchange.answer(attempt);
        // An early answer may tell the client to keep its body.
        let is_unwanted = answer.early_at.is_some()
            && (answer.abandons_upload || answer.status >= 300 || exchange.expects_continue);
        let upload = &record.arrivals[attempt];
        let is_whole = upload.ended_cleanly() && !upload.is_short();
        require(is_whole || is_unwanted, "a bystander's upload was cut")?;
        require(self.cause().is_none() || is_unwanted, "the log has a cause for a success")
    }

    /// The log has one line, which says what happened.
    fn check_log(&self) -> Check {
        let Self { exchange, record, lines } = self;
        require(lines.len() <= 1, "an exchange was logged twice")?;
        let Some(line) = lines.first() else {
            // Ringway may never have got the whole head, and then knows no target.
            let is_known =
                !record.arrivals.is_empty() || (record.reply.is_some() && !self.is_clients_fault());
            return require(!is_known, "an exchange was not logged");
        };
        let is_true = match line.cause {
            None => true,
            Some("client_closed" | "bad_request") => {
                self.is_clients_fault() || record.was_behind_close
            }
            Some("body_too_large") => exchange.is_too_large(),
            Some("panic" | "shutdown") => false,
            Some(cause) if cause.ends_with("_timeout") => self.has_timed_out(),
            Some(_) => self.is_upstreams_fault() || self.has_abandoned_upload(),
        };
        require(is_true, "the log has a false cause")?;
        let Some(reply) = &record.reply else {
            let is_explained = line.cause.is_some() || self.is_clients_fault();
            return require(is_explained, "the log hides a missing response");
        };
        require(line.status == reply.status, "the log has another status")?;
        if let Some(proxy_status) = &reply.proxy_status {
            let is_same = line.cause.is_some_and(|cause| proxy_status.contains(cause));
            return require(is_same, "the log has another cause than the response");
        }
        let received = reply.body.received.get();
        let is_counted = if reply.body.ended_cleanly() {
            line.bytes == received
        } else {
            line.bytes >= received
        };
        require(is_counted, "the log has another number of bytes")?;
        let is_cut = reply.body.is_cut() && !self.is_clients_fault();
        require(!is_cut || line.cause.is_some(), "the log hides a cut")
    }

    fn cause(&self) -> Option<&str> {
        self.lines.first()?.cause
    }

    fn was_cut(&self) -> bool {
        self.cause().is_some() && self.record.reply.as_ref().is_some_and(|it| it.attempt.is_some())
    }

    fn is_clients_fault(&self) -> bool {
        self.exchange.has_client_fault() || self.record.lost_connection
    }

    /// The arrival that decided the exchange.
    fn last_attempt(&self) -> Option<usize> {
        let answered = self.record.reply.as_ref().and_then(|reply| reply.attempt);
        answered.or(self.record.arrivals.len().checked_sub(1))
    }

    fn has_abandoned_upload(&self) -> bool {
        self.last_attempt().is_some_and(|attempt| self.exchange.answer(attempt).abandons_upload)
    }

    fn is_upstreams_fault(&self) -> bool {
        let Exchange { pool, method, request, is_tunnel, .. } = self.exchange;
        let last = self.last_attempt().map(|attempt| self.exchange.answer(attempt));
        // A close with bytes unread is a reset. Over TCP it may overtake the response, and on a Unix
        // socket it takes the place of the end. In a tunnel, a reset is also how the client learns
        // that its bytes were lost.
        let ends_by_close = last.is_some_and(|last| last.response.framing == Framing::Close);
        let is_reset = self.has_abandoned_upload()
            && match is_tunnel {
                true => request.length > 0 || pool.transport == Transport::Tls,
                false => !pool.is_http2 && (pool.transport != Transport::Unix || ends_by_close),
            };
        // A larger body may come in more pieces than Ringway keeps for a retry.
        let can_be_retried = *is_tunnel || (method.is_idempotent() && request.length < 20);
        let is_answered = self.record.reply.as_ref().is_some_and(|reply| reply.attempt.is_some());
        let may_end_at_dead_upstream = !is_answered
            && (!can_be_retried
                || last.is_some_and(|last| last.status == 503 && pool.has_retry_on));
        is_reset
            || last.is_some_and(|last| last.response.cut.is_some())
            || pool.kind == Kind::Unreliable
            || (pool.kind == Kind::HalfDead && may_end_at_dead_upstream)
    }

    /// On a busy machine any exchange can be that slow, so the log's duration decides.
    fn has_timed_out(&self) -> bool {
        self.exchange.pool.kind == Kind::Impatient
            && self.cause().is_some_and(|cause| cause.ends_with("_timeout"))
            && self.lines[0].duration >= SHORT_TIMEOUT.as_secs_f64() * 0.9
    }

    fn describe(&self) -> String {
        let Self { exchange, lines, .. } = self;
        let unset = Regex::new(r"[a-z0-9_]+: (false|None|\[\]),? |seed: [0-9]+, ").unwrap();
        unset.replace_all(&format!("{exchange:?}, logged: {lines:?}"), "").into_owned()
    }
}

#[derive(Default)]
struct Fault {
    count: usize,
    examples: Vec<String>,
}

#[derive(Default)]
pub struct Report {
    exchanges: usize,
    /// How many exchanges the log gives each cause.
    outcomes: BTreeMap<String, usize>,
    faults: BTreeMap<&'static str, Fault>,
}

impl Report {
    pub fn judge(&mut self, round: &Round, access_log: &str) {
        for stray in round.strays.borrow().iter() {
            self.add(round, "an upstream got bytes of no request", || stray.clone());
        }
        let mut all_lines: Vec<Vec<LogLine>> = round.exchanges.iter().map(|_| Vec::new()).collect();
        let mut without_target = 0;
        for text in access_log.lines() {
            let line: LogLine = serde_json::from_str(text).expect("a line of the access log");
            match line.target.map(|target| round.by_target(target)) {
                Some(Some(exchange)) => all_lines[exchange.tag].push(line),
                // A head that was cut has no target.
                None if matches!(line.status, 400 | 499) => without_target += 1,
                _ => self.add(round, "the log has a line of no exchange", || text.to_owned()),
            }
        }
        let case_of = |tag: usize| {
            let exchange = &round.exchanges[tag];
            Case { exchange, record: exchange.record.borrow(), lines: &all_lines[tag] }
        };
        let mut cut_heads = 0;
        for case in (0..round.exchanges.len()).map(case_of).filter(|case| case.record.has_begun) {
            self.exchanges += 1;
            let outcome = case.lines.first().map_or("unsent", |line| line.cause.unwrap_or("whole"));
            *self.outcomes.entry(outcome.to_owned()).or_default() += 1;
            cut_heads += usize::from(case.lines.is_empty() && case.is_clients_fault());
            let before = case.record.follows.map(case_of);
            if let Err(fault) = case.check(before.as_ref()) {
                self.add(round, fault, || match &before {
                    Some(before) => format!("{}\n  after {}", case.describe(), before.describe()),
                    None => case.describe(),
                });
            }
        }
        if without_target > cut_heads {
            let describe = || format!("{without_target} for {cut_heads} heads that were cut");
            self.add(round, "the log has too many lines without a target", describe);
        }
    }

    fn add(&mut self, round: &Round, name: &'static str, describe: impl Fn() -> String) {
        let fault = self.faults.entry(name).or_default();
        fault.count += 1;
        if fault.examples.len() < EXAMPLES_OF_A_FAULT {
            fault.examples.push(format!("RINGWAY_SEED={}: {}", round.seed, describe()));
        }
    }

    pub fn is_clean(&self) -> bool {
        self.faults.is_empty()
    }

    pub fn is_mostly_whole(&self) -> bool {
        self.outcomes.get("whole").is_some_and(|whole| whole * 2 > self.exchanges)
    }

    pub fn summary(&self) -> String {
        let faults: usize = self.faults.values().map(|fault| fault.count).sum();
        format!("{} exchanges, {faults} faults", self.exchanges)
    }

    pub fn outcomes(&self) -> String {
        format!("{:?}", self.outcomes)
    }

    pub fn faults(&self) -> String {
        let mut text = String::new();
        for (name, Fault { count, examples }) in &self.faults {
            writeln!(text, "\n{name}, {count} times:\n{}", examples.join("\n")).unwrap();
        }
        text
    }
}
