//! Turns a TLS error from an upstream into a message that names its cause and what to change.

use std::io;

use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};

const NOT_TRUSTED: &str = "the upstream's certificate is not trusted; set `tls.ca` to its \
                           issuer's certificate, or to the certificate itself";

/// Explains an error from the handshake or from the first read. A TLS 1.3 server's refusal of a
/// client certificate arrives only with that read.
pub(crate) fn explain_tls_error(error: &io::Error) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(fault)) => of_certificate(fault),
        Some(Error::AlertReceived(alert)) => {
            format!("{} (TLS alert {alert:?})", meaning_of(*alert))
        }
        Some(Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        )) => "the upstream does not speak TLS; check its port, or remove the pool's `tls`".into(),
        Some(Error::PeerIncompatible(why)) => {
            format!("the upstream shares no TLS version or algorithm with Ringway ({why:?})")
        }
        None if matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe) => {
            "the upstream hung up during the TLS handshake; it may not speak TLS, or want \
             another `tls.server_name` or a `tls.cert`"
                .into()
        }
        _ => format!("{error} during the TLS handshake"),
    }
}

/// The same for the store or the Kubernetes API, which have a `ca` but none of a pool's other TLS
/// settings.
pub(crate) fn explain_service_tls_error(error: &io::Error, service: &str) -> String {
    let explained = explain_tls_error(error).replace("upstream", service).replace("tls.ca`", "ca`");
    match explained.split_once("; ") {
        Some((cause, advice)) if advice.contains("`tls") => cause.to_owned(),
        _ => explained,
    }
}

fn of_certificate(fault: &CertificateError) -> String {
    use CertificateError::*;
    // rustls passes these on as webpki's own errors.
    let is_other = |name| matches!(fault, Other(other) if format!("{other:?}").contains(name));
    match fault {
        UnknownIssuer | BadSignature => NOT_TRUSTED.into(),
        _ if is_other("CaUsedAsEndEntity") => NOT_TRUSTED.into(),
        _ if is_other("UnsupportedCertVersion") => {
            "the upstream's certificate is X.509 version 1; make one with a subjectAltName".into()
        }
        Expired | ExpiredContext { .. } => "the upstream's certificate has expired".into(),
        NotValidYet | NotValidYetContext { .. } => {
            "the upstream's certificate is not valid yet; check both clocks".into()
        }
        NotValidForNameContext { expected, presented } if presented.is_empty() => format!(
            "the upstream's certificate has no subjectAltName; make one that lists {}",
            expected.to_str()
        ),
        NotValidForNameContext { expected, presented } => format!(
            "the upstream's certificate is not for {}; set `tls.server_name` to one of its names: {}",
            expected.to_str(),
            presented[..presented.len().min(5)].join(", ")
        ),
        _ => format!("the upstream's certificate cannot be used: {fault}"),
    }
}

fn meaning_of(alert: AlertDescription) -> &'static str {
    use AlertDescription::*;
    match alert {
        CertificateRequired => {
            "the upstream wants a client certificate; set `tls.cert` and `tls.key`"
        }
        BadCertificate
        | UnsupportedCertificate
        | CertificateRevoked
        | CertificateExpired
        | CertificateUnknown
        | UnknownCA
        | AccessDenied
        | DecryptError => "the upstream does not accept the client certificate; check `tls.cert`",
        NoApplicationProtocol => "the upstream does not offer the pool's `protocol`",
        UnrecognisedName => "the upstream does not serve this name; check `tls.server_name`",
        ProtocolVersion => "the upstream offers neither TLS 1.2 nor 1.3",
        HandshakeFailure | InsufficientSecurity => {
            "the upstream shares no cipher with Ringway, or wants a `tls.cert` or another \
             `tls.server_name`"
        }
        _ => "the upstream refused the connection",
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
    use rustls::ServerConfig;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::UnixStream;
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::super::algorithms::provider;
    use super::super::verify::{ClientVerifier, client_config};
    use super::*;

    /// What a pool that trusts `ca` says of the upstream at the other end of `socket`.
    async fn verdict(ca: &rcgen::Certificate, socket: UnixStream) -> String {
        let roots = vec![ca.der().clone()];
        let mut client = client_config(roots.clone(), roots, None).unwrap();
        client.alpn_protocols = vec!["http/1.1".into()];
        let client = Arc::new(client);
        let connecting = TlsConnector::from(client).connect("app.test".try_into().unwrap(), socket);
        explain_tls_error(&async { connecting.await?.read_u8().await }.await.unwrap_err())
    }

    #[tokio::test]
    async fn each_mismatch_names_its_cause() {
        let key = KeyPair::generate().unwrap();
        let own = |name: &str, until| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.not_after = rcgen::date_time_ymd(until, 1, 1);
            params.self_signed(&key).unwrap()
        };
        let [good, other, old] =
            [own("app.test", 3000), own("b.test", 3000), own("app.test", 2000)];
        for (ca, shown, protocol, cause) in [
            (&other, &good, "http/1.1", "is not trusted"),
            (&other, &other, "http/1.1", "is not for app.test"),
            (&old, &old, "http/1.1", "has expired"),
            (&good, &good, "h2", "the pool's `protocol`"),
            (&good, &good, "http/1.1", "wants a client certificate"),
        ] {
            let clients = Arc::new(ClientVerifier::new(vec![good.der().clone()]).unwrap());
            let builder = ServerConfig::builder_with_provider(provider().into());
            let builder = builder.with_safe_default_protocol_versions().unwrap();
            let (chain, key) = (vec![shown.der().clone()], key.serialize_der().try_into().unwrap());
            let mut server =
                builder.with_client_cert_verifier(clients).with_single_cert(chain, key).unwrap();
            server.alpn_protocols = vec![protocol.into()];
            let (near, far) = UnixStream::pair().unwrap();
            let serving = TlsAcceptor::from(Arc::new(server)).accept(far);
            let (said, _) = tokio::join!(verdict(ca, near), serving);
            assert!(said.contains(cause), "{said}");
        }

        let (near, mut plain) = UnixStream::pair().unwrap();
        plain.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        assert!(verdict(&good, near).await.contains("does not speak TLS"));
        assert!(
            verdict(&good, UnixStream::pair().map(|pair| pair.0).unwrap())
                .await
                .contains("hung up")
        );
    }
}
