//! `ringway explain`.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method, Request, header};

use super::common::Error;
use super::offline;
use crate::config::{Config, Listener, Source};
use crate::protocol::http1;
use crate::proxy::{self, Explanation, Fields, RequestToExplain};

const EXAMPLES: &str = "\
Nothing is sent. Every upstream is taken to be up and idle, and no key to be held.

Examples:
  ringway explain -H 'Cookie: sid=abc' https://example.com/rooms/7
  ringway explain --config /etc/ringway --json -d '{\"user\": \"alice\"}' /v1/chat/completions";

/// Say what would be done with a request: its route, key, upstream and headers
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A directory of *.toml, or one file
    #[arg(long, default_value = "conf")]
    config: PathBuf,
    /// The method [default: GET, or POST with a body]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<Method>,
    /// A header, as 'Name: value'
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = parse_header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The body, or @FILE
    #[arg(short = 'd', long = "data", value_name = "BODY", allow_hyphen_values = true)]
    body: Option<String>,
    /// The address that the request comes from
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    client: IpAddr,
    /// A listener's name or address [default: the best fit for the URL's port and scheme]
    #[arg(long)]
    listener: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A URL, or a path alone
    url: String,
}

struct RequestUrl<'a> {
    is_https: bool,
    host: &'a str,
    target: String,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let url = RequestUrl::parse(&self.url)?;
        let config = Source::Files(self.config.clone()).load().map_err(Error::Config)?;
        let to_explain = self.to_explain(&url, self.chosen_listener(&config, &url)?)?;
        let explanation =
            proxy::explain(&config, to_explain, |pool| offline::snapshot(&config, pool))?;

        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer(&mut out, &explanation).map_err(io::Error::from)?;
            writeln!(out)?;
        } else {
            print(&mut out, &explanation)?;
        }
        Ok(out.flush()?)
    }

    fn chosen_listener<'a>(
        &self,
        config: &'a Config,
        url: &RequestUrl,
    ) -> Result<&'a Listener, Error> {
        let listeners = config.listeners.iter().map(Arc::as_ref);
        let names = |it: &Listener| it.name.clone().into_iter().chain([it.address.to_string()]);
        let mismatch = |it: &&Listener| {
            let is_elsewhere = it.address.to_string() != url.host;
            (it.address.port() != url.port(), it.tls.is_some() != url.is_https, is_elsewhere)
        };
        let chosen = match &self.listener {
            Some(wanted) => listeners.clone().find(|it| names(it).any(|name| name == *wanted)),
            None => listeners.clone().min_by_key(mismatch),
        };
        chosen.ok_or_else(|| {
            let names = listeners.flat_map(names).collect::<Vec<_>>().join(", ");
            Error::Failed(format!("there is no such listener; use one of: {names}"))
        })
    }

    fn to_explain<'a>(
        &self,
        url: &RequestUrl,
        listener: &'a Listener,
    ) -> Result<RequestToExplain<'a>, Error> {
        let body = match self.body.as_deref().map(|text| (text, text.strip_prefix('@'))) {
            Some((_, Some(file))) => std::fs::read(file)
                .map_err(|error| Error::Failed(format!("cannot read {file}: {error}")))?,
            Some((text, None)) => text.into(),
            None => Vec::new(),
        };
        let usual = if self.body.is_some() { Method::POST } else { Method::GET };
        let escaped = http1::escape_target(format!("GET {} HTTP/1.1", url.target).as_bytes());
        let target = escaped.as_ref().map_or(url.target.as_bytes(), |(_, escaped)| escaped);
        let mut request =
            Request::builder().method(self.method.clone().unwrap_or(usual)).uri(target);
        let lacks = |name| self.headers.iter().all(|(given, _)| given != name);
        if lacks(header::HOST) {
            request = request.header(header::HOST, url.host);
        }
        request = self.headers.iter().fold(request, |all, (name, value)| all.header(name, value));
        if self.body.is_some() && lacks(header::CONTENT_LENGTH) && lacks(header::TRANSFER_ENCODING)
        {
            request = request.header(header::CONTENT_LENGTH, body.len());
        }
        let request = request.body(()).map_err(|error| {
            Error::Usage(format!("{:?} is not a URL that can be sent: {error}", self.url))
        })?;
        Ok(RequestToExplain {
            listener,
            port: Some(listener.address.port()).filter(|&port| port != 0).unwrap_or(url.port()),
            peer: self.client.to_canonical(),
            head: request.into_parts().0,
            sent_target: escaped.map(|_| url.target.clone().into()),
            body,
        })
    }
}

impl<'a> RequestUrl<'a> {
    /// The path stays as it is written, dot segments too.
    fn parse(text: &'a str) -> Result<Self, Error> {
        let text = text.split('#').next().unwrap_or(text);
        let (scheme, rest) = text
            .split_once("://")
            .filter(|it| !it.0.contains(['/', '?']))
            .unwrap_or(("http", text));
        let is_https = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => false,
            "https" | "wss" => true,
            _ => return Err(Error::Usage(format!("use http:// or https://, not {scheme}://"))),
        };
        let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let target = format!("/{}", target.strip_prefix('/').unwrap_or(target));
        Ok(Self { is_https, host: if host.is_empty() { "localhost" } else { host }, target })
    }

    fn port(&self) -> u16 {
        let given = self.host.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
        given.unwrap_or(if self.is_https { 443 } else { 80 })
    }
}

fn parse_header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parsed = text.split_once(':').and_then(|(name, value)| {
        Some((name.trim().parse().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
    });
    parsed.ok_or("write it like 'X-User-Id: alice'")
}

fn print(out: &mut impl Write, explanation: &Explanation) -> io::Result<()> {
    let Explanation { listener, route, pool, key, placed_by, upstream, fallbacks, .. } =
        explanation;
    writeln!(out, "listener   {listener}")?;
    match route {
        Some(route) => writeln!(out, "route      {}:{}", route.file.display(), route.line)?,
        None => writeln!(out, "route      none")?,
    }
    if let Some(pool) = pool {
        writeln!(out, "pool       {pool}")?;
        match key {
            Some(key) => writeln!(out, "key        \"{}\" from {}", key.escaped, key.source)?,
            None => writeln!(out, "key        none")?,
        }
    }
    if let Some(rule) = placed_by {
        match upstream {
            Some(upstream) => writeln!(out, "upstream   {upstream}, by {rule}")?,
            None => writeln!(out, "upstream   any of {}, by {rule}", fallbacks.join(", "))?,
        }
    }
    if upstream.is_some() && !fallbacks.is_empty() {
        writeln!(out, "fallbacks  {}", fallbacks.join(", "))?;
    }
    if let Some(request) = &explanation.request {
        writeln!(out, "\nThe upstream gets:\n  {} {}", request.method, request.target)?;
        print_fields(out, &request.headers)?;
    }
    if let Some(answer) = &explanation.answer {
        writeln!(out, "\nRingway answers ({}):\n  {}", answer.cause, answer.status)?;
        print_fields(out, &answer.headers)?;
        if !answer.body.is_empty() {
            writeln!(out, "\n  {}", answer.body.trim_end())?;
        }
    }
    Ok(())
}

fn print_fields(out: &mut impl Write, fields: &Fields) -> io::Result<()> {
    fields.iter().try_for_each(|(name, value)| writeln!(out, "  {name}: {value}"))
}
