//! Mutual TLS, with certificates that are renewed in service.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{self, CertificateError, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};

use super::codec::root_cause;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Address;

/// How often a node looks whether its files have changed.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// What a node or a client needs for mutual TLS. Whoever has a certificate from the cluster's
/// authority may do everything, so that authority should sign nothing else.
#[derive(Clone, derive_more::Debug)]
#[debug("Tls({folder:?})")] // Without the key.
pub struct Tls {
    folder: PathBuf,
    loaded: Arc<Mutex<Loaded>>,
}

struct Loaded {
    files: Arc<Files>,
    /// Why those in the folder are not in use.
    problem: Option<Error>,
}

/// The content of a folder, in PEM form.
#[derive(PartialEq)]
pub(super) struct Files {
    authority: String,
    certificate: String,
    key: String,
}

impl Tls {
    /// Reads three PEM files from a folder: the authority's `ca.pem`, and our own `cert.pem` and
    /// `key.pem`. A node's certificate must name the host of its [`Address`].
    ///
    /// When the files change, new connections use the new ones. While they cannot be used, as when
    /// only one of a pair has been replaced, the old ones stay in use.
    pub fn from_folder(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref().to_owned();
        let files = Files::read(&folder)?.checked(&folder)?.into();
        Ok(Self { folder, loaded: Mutex::new(Loaded { files, problem: None }).into() })
    }

    /// When the first of the certificates in `cert.pem` expires, as of the last reload.
    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        let files = self.loaded.lock().files.clone();
        let chain = CertificateDer::pem_slice_iter(files.certificate.as_bytes());
        chain.filter_map(|certificate| expiry_of(&certificate.ok()?)).min()
    }

    /// The newest files that could be used.
    pub(super) fn reload(&self) -> Arc<Files> {
        let mut loaded = self.loaded.lock();
        let changed = |files: Files| (files != *loaded.files).then(|| files.checked(&self.folder));
        match Files::read(&self.folder).and_then(|files| changed(files).transpose()) {
            Ok(None) => loaded.problem = None,
            Ok(Some(files)) => {
                tracing::info!("reloaded the certificates in {}", self.folder.display());
                *loaded = Loaded { files: files.into(), problem: None };
            }
            Err(error) if loaded.problem.as_ref() == Some(&error) => {}
            Err(error) => {
                tracing::warn!("{error}; the certificates that were loaded before stay in use");
                loaded.problem = Some(error);
            }
        }
        loaded.files.clone()
    }

    /// Ends when other files have taken the place of these.
    pub(super) async fn replaces(&self, files: Arc<Files>) {
        while self.reload() == files {
            tokio::time::sleep(RELOAD_INTERVAL).await;
        }
    }
}

impl Files {
    fn read(folder: &Path) -> Result<Self> {
        let read = |name: &str, label: &str| {
            let path = folder.join(name);
            let problem = match fs::read_to_string(&path) {
                Ok(text) if text.contains(&format!("{label}-----")) => return Ok(text),
                Ok(_) => format!("it holds no {label} in PEM form"),
                Err(error) => error.to_string(),
            };
            Err(ErrorKind::BadConfig.because(format_args!("{}: {problem}", path.display())))
        };
        Ok(Self {
            authority: read("ca.pem", "CERTIFICATE")?,
            certificate: read("cert.pem", "CERTIFICATE")?,
            key: read("key.pem", "PRIVATE KEY")?,
        })
    }

    fn checked(self, folder: &Path) -> Result<Self> {
        match Server::builder().tls_config(self.for_server()) {
            Ok(_) => Ok(self),
            Err(error) => Err(ErrorKind::BadConfig.because(format_args!(
                "the certificates and the key in {} cannot be used: {}",
                folder.display(),
                root_cause(&error)
            ))),
        }
    }

    fn parts(&self) -> (Identity, Certificate) {
        (Identity::from_pem(&self.certificate, &self.key), Certificate::from_pem(&self.authority))
    }

    pub(super) fn for_server(&self) -> ServerTlsConfig {
        let (identity, authority) = self.parts();
        ServerTlsConfig::new().identity(identity).client_ca_root(authority)
    }

    pub(super) fn for_client_of(&self, node: &Address) -> ClientTlsConfig {
        let (identity, authority) = self.parts();
        ClientTlsConfig::new().identity(identity).ca_certificate(authority).domain_name(node.host())
    }
}

/// rustls tells the date when it refuses a certificate as expired, so it is asked at the end of time.
fn expiry_of(certificate: &CertificateDer<'_>) -> Option<SystemTime> {
    let (parsed, end_of_time) =
        (ParsedCertificate::try_from(certificate).ok()?, UnixTime::since_unix_epoch(Duration::MAX));
    let nobody = RootCertStore::empty();
    match verify_server_cert_signed_by_trust_anchor(&parsed, &nobody, &[], end_of_time, &[]) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => Some(SystemTime::UNIX_EPOCH + Duration::from_secs(not_after.as_secs())),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    #[test]
    fn the_expiry_is_that_of_the_certificate_in_use() -> anyhow::Result<()> {
        let (folder, key) = (tempfile::tempdir()?, KeyPair::generate()?);
        fs::write(folder.path().join("key.pem"), key.serialize_pem())?;
        let issue = |year| {
            let mut params = CertificateParams::default();
            params.not_after = date_time_ymd(year, 1, 1);
            let certificate = params.self_signed(&key)?.pem();
            let write = |name| fs::write(folder.path().join(name), &certificate);
            anyhow::Ok(write("ca.pem").and(write("cert.pem"))?)
        };
        let at = |seconds| Some(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
        issue(2000)?;
        let tls = Tls::from_folder(&folder)?;
        assert_eq!(tls.expiry(), at(946_684_800));
        issue(2100)?;
        tls.reload();
        assert_eq!(tls.expiry(), at(4_102_444_800));
        Ok(())
    }
}
