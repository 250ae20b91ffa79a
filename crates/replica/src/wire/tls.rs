//! Mutual TLS.

use std::fs;
use std::path::Path;

use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

use super::codec::root_cause;
use crate::error::{ErrorKind, Result};
use crate::model::Address;

/// What a node or a client needs for mutual TLS. Whoever has a certificate from the cluster's
/// authority may do everything, so that authority should sign nothing else.
#[derive(Clone, derive_more::Debug)]
#[debug("Tls")] // Without the key.
pub struct Tls {
    authority: Certificate,
    identity: Identity,
}

impl Tls {
    /// Reads three PEM files from a folder: the authority's `ca.pem`, and our own `cert.pem` and
    /// `key.pem`. A node's certificate must name the host of its [`Address`].
    pub fn from_folder(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let read = |name: &str, label: &str| {
            let path = folder.join(name);
            let problem = match fs::read_to_string(&path) {
                Ok(text) if text.contains(&format!("{label}-----")) => return Ok(text),
                Ok(_) => format!("it holds no {label} in PEM form"),
                Err(error) => error.to_string(),
            };
            Err(ErrorKind::BadConfig.because(format_args!("{}: {problem}", path.display())))
        };
        let authority = Certificate::from_pem(read("ca.pem", "CERTIFICATE")?);
        let (own, key) = (read("cert.pem", "CERTIFICATE")?, read("key.pem", "PRIVATE KEY")?);
        let tls = Self { authority, identity: Identity::from_pem(own, key) };
        match Server::builder().tls_config(tls.for_server()) {
            Ok(_) => Ok(tls),
            Err(error) => Err(ErrorKind::BadConfig.because(format_args!(
                "the certificates and the key in {} cannot be used: {}",
                folder.display(),
                root_cause(&error)
            ))),
        }
    }

    pub(super) fn for_server(&self) -> ServerTlsConfig {
        let Self { authority, identity } = self.clone();
        ServerTlsConfig::new().identity(identity).client_ca_root(authority)
    }

    pub(super) fn for_client_of(&self, node: &Address) -> ClientTlsConfig {
        let Self { authority, identity } = self.clone();
        ClientTlsConfig::new().identity(identity).ca_certificate(authority).domain_name(node.host())
    }
}
