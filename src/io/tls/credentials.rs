//! Reading certificates and private keys from PEM files.

use std::fs;
use std::path::Path;

use pkcs8::EncryptedPrivateKeyInfoRef;
use pkcs8::der::Decode;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::certificate::Certificate;

const FILE_BYTES_MAX: u64 = 16 << 20;

fn read(path: &Path) -> Result<Vec<u8>, String> {
    if path.as_os_str().is_empty() {
        return Err("it is not set".into());
    }
    // A reload holds every shard, so it must not wait on a pipe or read a device or a dump.
    if fs::metadata(path).is_ok_and(|it| !it.is_file() || it.len() > FILE_BYTES_MAX) {
        return Err(format!(
            "{path:?} is not a regular file of up to {} MiB",
            FILE_BYTES_MAX >> 20
        ));
    }
    fs::read(path).map_err(|error| format!("cannot read {path:?}: {error}"))
}

/// At least one.
pub fn certificates(path: &Path) -> Result<Vec<Certificate>, String> {
    // The PEM reader would skip these labels of OpenSSL's.
    let text = String::from_utf8_lossy(&read(path)?)
        .replace(" TRUSTED CERTIFICATE-----", " CERTIFICATE-----")
        .replace(" X509 CERTIFICATE-----", " CERTIFICATE-----");
    let parsed = CertificateDer::pem_slice_iter(text.as_bytes()).map(|block| {
        let block = block.map_err(|error| format!("{path:?} is not valid PEM: {error}"))?;
        Certificate::parse(&block)
            .map_err(|error| format!("{path:?} holds a malformed certificate: {error}"))
    });
    match parsed.collect::<Result<Vec<_>, _>>()? {
        found if found.is_empty() => Err(format!("{path:?} holds no PEM certificate")),
        found => Ok(found),
    }
}

/// Those in the files that OpenSSL would look at, which `openssl rehash` names like `5ed36f99.0`.
/// Any other file in the folder is not trusted by Redis, and so not here.
pub fn certificates_in_folder(path: &Path) -> Result<Vec<Certificate>, String> {
    let is_hashed = |name: &str| {
        name.split_once('.').is_some_and(|(hash, number)| {
            hash.len() == 8
                && u32::from_str_radix(hash, 16).is_ok()
                && number.parse::<u32>().is_ok()
        })
    };
    let unreadable = |error| format!("cannot read {path:?}: {error}");
    let mut found = Vec::new();
    for entry in fs::read_dir(path).map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        if entry.file_name().to_str().is_some_and(is_hashed) {
            match certificates(&entry.path()) {
                Ok(more) => found.extend(more),
                Err(problem) => log::warn!("Skipping part of tls-ca-cert-dir: {problem}"),
            }
        }
    }
    Ok(found)
}

fn private_key(path: &Path, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    const BEGIN: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
    const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";
    const CONVERT: &str = "Convert it with `openssl pkcs8 -topk8 -v2 aes256`";
    let text = String::from_utf8_lossy(&read(path)?).into_owned();
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!("{path:?} is encrypted in OpenSSL's legacy format. {CONVERT}"));
    }
    let Some((body, _)) = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END)) else {
        return PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|error| format!("{path:?} holds no PEM private key: {error}"));
    };
    // The PEM reader skips labels that it does not know, and looks no deeper than the label.
    let relabelled = format!("-----BEGIN PRIVATE KEY-----{body}-----END PRIVATE KEY-----\n");
    let der = PrivatePkcs8KeyDer::from_pem_slice(relabelled.as_bytes())
        .map_err(|error| format!("{path:?} is not valid PEM: {error}"))?;
    let encrypted = EncryptedPrivateKeyInfoRef::from_der(der.secret_pkcs8_der())
        .map_err(|error| format!("{path:?} is encrypted in an unknown way: {error}. {CONVERT}"))?;
    let key = encrypted.decrypt(passphrase).map_err(|_| {
        format!("cannot decrypt {path:?}: its passphrase is wrong or missing, or its cipher is not AES or triple DES")
    })?;
    Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
}

/// Joins a certificate chain with the private key in a file, which must be the first certificate's.
pub fn identity(
    chain: Vec<CertificateDer<'static>>,
    path: &Path,
    passphrase: &[u8],
) -> Result<CertifiedKey, String> {
    let key = any_supported_type(&private_key(path, passphrase)?).map_err(|_| {
        format!("{path:?} is none of RSA with 2048 to 4096 bits, ECDSA P-256 or P-384, and Ed25519")
    })?;
    // rustls's own comparison would refuse a version 1 certificate, which is for clients to judge.
    let is_in_certificate = |public: &[u8]| memchr::memmem::find(&chain[0], public).is_some();
    if key.public_key().is_some_and(|public| !is_in_certificate(&public)) {
        return Err(format!("{path:?} is not the certificate's key"));
    }
    Ok(CertifiedKey::new(chain, key))
}
