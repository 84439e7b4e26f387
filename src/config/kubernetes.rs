//! `[server]`'s `kubernetes`, the Services that `discover_kubernetes` names, and the account that
//! a pod is given.

use std::path::{Path, PathBuf};
use std::{env, fmt};

use http::HeaderValue;

use super::address::{self, Address};
use super::files;
use super::tls::UpstreamTls;
use super::value::Value;

const EXAMPLE: &str = "\"https://127.0.0.1:6443\"";
const POD_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Where the Kubernetes API is, and the account to use there.
#[derive(Clone, PartialEq)]
pub(crate) struct KubernetesApi {
    pub address: Address,
    pub tls: Option<UpstreamTls>,
    pub token_file: Option<PathBuf>,
    /// For a Service that is named without one.
    pub namespace: String,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ServiceName {
    pub namespace: Option<String>,
    pub name: String,
}

/// Which of a Service's ports to use.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ServicePort {
    Unspecified,
    Name(String),
    /// The port that the pods listen on. EndpointSlices do not have the Service's own number.
    Number(u16),
}

impl fmt::Debug for KubernetesApi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(f, "{namespace}/{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

impl KubernetesApi {
    /// What Kubernetes gives to the pod that this process runs in. It reads files.
    pub(crate) fn of_this_pod() -> Result<Self, String> {
        let Ok(host) = env::var("KUBERNETES_SERVICE_HOST") else {
            return Err("this is not a pod, since KUBERNETES_SERVICE_HOST is not set; \
                        add `kubernetes` to [server]"
                .to_owned());
        };
        let port = env::var("KUBERNETES_SERVICE_PORT").unwrap_or_else(|_| "443".to_owned());
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let address = parse_url(&format!("https://{host}:{port}"))
            .map_err(|error| format!("KUBERNETES_SERVICE_HOST or its port is wrong: {error}"))?;
        let directory = Path::new(POD_ACCOUNT);
        let read = |name| {
            read_text(&directory.join(name)).map_err(|error| {
                format!("{error}; set `automountServiceAccountToken: true` for this pod")
            })
        };
        let tls = UpstreamTls::trusting_pem(read("ca.crt")?.as_bytes())
            .ok_or_else(|| format!("{POD_ACCOUNT}/ca.crt has no usable certificate"))?;
        let namespace = parse_label(&read("namespace")?)?;
        Ok(Self { address, tls: Some(tls), token_file: Some(directory.join("token")), namespace })
    }

    /// The `Authorization` header. It reads the token's file, which the kubelet keeps replacing.
    pub(crate) fn authorization(&self) -> Result<Option<HeaderValue>, String> {
        self.token_file.as_deref().map(read_token).transpose()
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        let table = match value.raw().is_table() {
            true => Some(value.table(&["url", "token_file", "ca", "namespace"])?),
            false => None,
        };
        let get = |name| table.as_ref().and_then(|table| table.get(name));
        let token_file = get("token_file").and_then(|file| {
            let path = file.path()?;
            file.accept(read_token(&path)).map(|_| path)
        });
        let namespace = get("namespace").and_then(|value| value.parse(parse_label));
        // A service account's directory has the namespace beside the token.
        let namespace = namespace.or_else(|| {
            parse_label(&read_text(&token_file.as_ref()?.with_file_name("namespace")).ok()?).ok()
        });

        let url = table.as_ref().map_or(Some(value), |table| table.required("url", EXAMPLE))?;
        let address = url.parse(parse_url)?;
        let tls = match (is_plain_http(url.text()?), get("ca")) {
            (false, ca) => Some(UpstreamTls::trusting(value, ca)?),
            (true, Some(ca)) => return ca.refuse("this is for TLS; start the URL with https://"),
            (true, None) => None,
        };
        let is_loopback = matches!(address, Address::Ip(address) if address.ip().is_loopback());
        if tls.is_none() && token_file.is_some() && !is_loopback {
            url.warn("the token would cross the network unencrypted; use https://");
        }
        Some(Self { address, tls, token_file, namespace: namespace.unwrap_or("default".into()) })
    }
}

fn is_plain_http(url: &str) -> bool {
    url.to_ascii_lowercase().starts_with("http://")
}

/// A URL without a scheme uses TLS.
fn parse_url(text: &str) -> Result<Address, String> {
    let url = if text.contains("://") { text.to_owned() } else { format!("https://{text}") };
    let written = address::upstream(&url, !is_plain_http(text), Path::new(""));
    written.map(|written| written.address).map_err(|_| {
        format!("give the API server's scheme, host and port and nothing else, as in {EXAMPLE}")
    })
}

fn read_text(path: &Path) -> Result<String, String> {
    let bytes = files::read_regular(path, MAX_FILE_BYTES)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().to_owned())
}

fn read_token(path: &Path) -> Result<HeaderValue, String> {
    let token = read_text(path)?;
    let is_token = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let header = HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_token);
    header.ok_or_else(|| format!("{} has to hold the token and nothing else", path.display()))
}

/// Parses `[NAMESPACE/]SERVICE[:PORT]`.
pub(super) fn parse_service(text: &str) -> Result<(ServiceName, ServicePort), String> {
    let with_hint =
        |error| format!("{error}; write [NAMESPACE/]SERVICE[:PORT], as in \"shop/app:http\"");
    let (service, port) = match text.split_once(':') {
        Some((service, port)) => (service, parse_port(port).map_err(with_hint)?),
        None => (text, ServicePort::Unspecified),
    };
    let (namespace, name) = match service.split_once('/') {
        Some((namespace, name)) => (Some(parse_label(namespace).map_err(with_hint)?), name),
        None => (None, service),
    };
    Ok((ServiceName { namespace, name: parse_label(name).map_err(with_hint)? }, port))
}

fn parse_port(text: &str) -> Result<ServicePort, String> {
    if !text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
        return parse_label(text).map(ServicePort::Name);
    }
    match text.trim().parse() {
        Ok(number @ 1..) => Ok(ServicePort::Number(number)),
        _ => Err(format!("{text:?} is not a port")),
    }
}

/// Kubernetes names its namespaces, Services and ports with DNS labels, which need no escaping in
/// a URL.
fn parse_label(text: &str) -> Result<String, String> {
    let label = text.trim().to_ascii_lowercase();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    match (1..=63).contains(&label.len()) && label.bytes().all(is_allowed) {
        true => Ok(label),
        false => Err(format!("{text:?} is not a name of 1 to 63 letters, digits and hyphens")),
    }
}
