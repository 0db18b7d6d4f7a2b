//! TLS 1.3 in which each end proves the secret.
//!
//! The secret gives an Ed25519 key. Both ends present it as a raw public key (RFC 7250), sign the handshake with it,
//! and accept no other. So there are no certificates, names or dates, and a leaked secret opens no recorded traffic.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::secret::Secret;

/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410).
const KEY_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const SUPPORTED: &str = "ring has TLS 1.3 and Ed25519";

#[derive(Debug)]
struct SharedKey {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
}

pub(super) fn connector(secret: &Secret) -> TlsConnector {
    let shared = SharedKey::of(secret);
    let mut config = ClientConfig::builder_with_provider(shared.provider.clone())
        .with_protocol_versions(&[&TLS13])
        .expect(SUPPORTED)
        .dangerous()
        .with_custom_certificate_verifier(shared.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(shared.key.clone())));
    (config.resumption, config.enable_sni) = (Resumption::disabled(), secret.name.is_some());
    Arc::new(config).into()
}

pub(super) fn acceptor(secret: &Secret) -> TlsAcceptor {
    let shared = SharedKey::of(secret);
    let mut config = ServerConfig::builder_with_provider(shared.provider.clone())
        .with_protocol_versions(&[&TLS13])
        .expect(SUPPORTED)
        .with_client_cert_verifier(shared.clone())
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(shared.key.clone())));
    config.send_tls13_tickets = 0;
    Arc::new(config).into()
}

/// Whether a handshake failed because the other end showed another key.
pub(super) fn is_other_key(error: &std::io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure)))
}

impl SharedKey {
    fn of(secret: &Secret) -> Arc<Self> {
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, and builds wherever a C compiler does")]
        let mut provider = ring::default_provider();
        // The quickest on any processor with instructions for AES.
        provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
        let signer = ring::sign::any_eddsa_type(&[KEY_PREFIX, secret.seed()].concat().into()).expect(SUPPORTED);
        let public = signer.public_key().expect(SUPPORTED).to_vec();
        Arc::new(Self { provider: provider.into(), key: CertifiedKey::new(vec![public.into()], signer).into() })
    }

    fn check_key(&self, shown: &CertificateDer) -> Result<(), Error> {
        if *shown == self.key.cert[0] { Ok(()) } else { Err(CertificateError::ApplicationVerificationFailure.into()) }
    }

    fn check_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &self.key.cert[0].as_ref().into(), signed, algorithms)
    }
}

/// The methods that the two verifiers have in common.
macro_rules! check_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_signature(message, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SharedKey {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(shown).map(|()| ServerCertVerified::assertion())
    }

    check_signatures!();
}

impl ClientCertVerifier for SharedKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(shown).map(|()| ClientCertVerified::assertion())
    }

    check_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the server lets in a client that knows its public key, and shows and signs with these.
    async fn is_let_in(shows: &Secret, signs: &Secret) -> bool {
        let (server, (near, far)) = (Secret::of(b"the server's"), tokio::io::duplex(1 << 16));
        let key = CertifiedKey::new(SharedKey::of(shows).key.cert.clone(), SharedKey::of(signs).key.key.clone());
        let mut config = ClientConfig::clone(connector(&server).config());
        config.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.into()));
        let connecting = TlsConnector::from(Arc::new(config)).connect("node".try_into().unwrap(), near);
        tokio::join!(connecting, acceptor(&server).accept(far)).1.is_ok()
    }

    #[tokio::test]
    async fn a_client_must_hold_the_key_and_not_only_show_it() {
        let (right, wrong) = (Secret::of(b"the server's"), Secret::of(b"another"));
        assert!(is_let_in(&right, &right).await);
        assert!(!is_let_in(&wrong, &wrong).await && !is_let_in(&right, &wrong).await);
    }
}
