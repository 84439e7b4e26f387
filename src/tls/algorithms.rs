//! The protocols, key exchanges and ciphers that Ringway offers, and their order.

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::server::ClientHello;
use rustls::{CipherSuite, NamedGroup};

pub(crate) const ALPN_HTTP1: &[u8] = b"http/1.1";
pub(crate) const ALPN_HTTP2: &[u8] = b"h2";
pub(crate) const PROVIDER_FITS: &str = "the default provider has TLS 1.2 and 1.3";

const AES_128: [CipherSuite; 3] = [
    CipherSuite::TLS13_AES_128_GCM_SHA256,
    CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
];
const CHACHA: [CipherSuite; 3] = [
    CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
    CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
    CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
];

/// Returns rustls's algorithms with the post-quantum key exchange first and then the cheapest. As a
/// client, rustls sends key shares for the first two groups, and these two share one X25519 key.
pub(crate) fn provider() -> CryptoProvider {
    use kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    let mut provider = default_provider();
    provider.kx_groups = vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1];
    provider.cipher_suites.sort_by_key(|suite| !AES_128.contains(&suite.suite()));
    provider
}

/// Whether the client has probably sent a key share for P-384. rustls does not expose the key
/// shares, but clients send one for the first curve that they list.
pub(crate) fn leads_with_p384(hello: &ClientHello) -> bool {
    use NamedGroup::{X25519, secp256r1, secp384r1};
    let mut groups = hello.named_groups().unwrap_or_default().iter();
    groups.find(|group| matches!(group, X25519 | secp256r1 | secp384r1)) == Some(&secp384r1)
}

pub(crate) fn leads_with_chacha(hello: &ClientHello) -> bool {
    // Browsers list a reserved cipher first (GREASE, RFC 8701).
    let mut suites = hello.cipher_suites().iter();
    let first = suites.find(|suite| !matches!(suite, CipherSuite::Unknown(_)));
    first.is_some_and(|suite| CHACHA.contains(suite))
}

#[cfg(test)]
mod tests {
    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    use super::*;

    #[test]
    fn an_upstream_is_sent_a_post_quantum_and_an_x25519_key() {
        let builder = ClientConfig::builder_with_provider(provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let config = builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let mut client =
            ClientConnection::new(config.into(), "a.test".try_into().unwrap()).unwrap();
        let mut hello = Vec::new();
        client.write_tls(&mut hello).unwrap();
        for (group, key_bytes) in [(NamedGroup::X25519MLKEM768, 1216), (NamedGroup::X25519, 32)] {
            let start_of_share = [u16::from(group), key_bytes].map(u16::to_be_bytes).concat();
            assert!(hello.windows(4).any(|bytes| bytes == start_of_share), "{group:?}");
        }
    }
}
