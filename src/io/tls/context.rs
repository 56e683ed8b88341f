//! Everything that the `tls-*` settings and their files come to. A reload makes a new context, and
//! a connection keeps the one that it began with.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use super::authorities::Authorities;
use super::peer::Trust;
use super::sessions::SessionCache;
use super::signatures::ALGORITHMS;
use super::{Channel, ciphers, credentials};
use crate::config::Config;
use crate::config::settings::table::SettingError;
use crate::config::settings::tls::{ClientCertificates, Tls};

pub struct Context {
    server: Arc<ServerConfig>,
    /// For the cluster bus, where the other end must always show a certificate.
    bus: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
}

fn about<E: ToString>(setting: &'static str) -> impl Fn(E) -> SettingError {
    move |problem| SettingError::new(setting, problem.to_string())
}

fn is_set(path: &Path) -> bool {
    !path.as_os_str().is_empty()
}

impl Context {
    /// Reads the files.
    pub fn load(settings: &Tls) -> Result<Self, SettingError> {
        let text = String::from_utf8_lossy;
        let versions =
            ciphers::versions(&text(&settings.protocols)).map_err(about("tls-protocols"))?;
        let mut cipher_suites = Vec::new();
        if versions.contains(&&rustls::version::TLS13) {
            let suites = ciphers::tls13_suites(&text(&settings.ciphersuites));
            cipher_suites.extend(suites.map_err(about("tls-ciphersuites"))?);
        }
        if versions.contains(&&rustls::version::TLS12) {
            let suites = ciphers::tls12_suites(&text(&settings.ciphers));
            cipher_suites.extend(suites.map_err(about("tls-ciphers"))?);
        }
        if is_set(&settings.dh_params_file) {
            log::warn!(
                "tls-dh-params-file has no effect: every key exchange is on elliptic curves"
            );
        }
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, as docs/compatibility.md says"
        )]
        let provider = Arc::new(CryptoProvider {
            cipher_suites,
            signature_verification_algorithms: *ALGORITHMS,
            ..ring::default_provider()
        });
        let authorities = authorities(settings)?;
        let [own, as_client] = identities(settings, &authorities)?;
        let trust = Arc::new(Trust::new(authorities, provider.clone()));

        let bus = trust.client_verifier(true).and_then(|verifier| {
            let builder = ServerConfig::builder_with_provider(provider.clone());
            let builder = builder.with_protocol_versions(&versions).ok()?;
            let mut bus =
                builder.with_client_cert_verifier(verifier).with_cert_resolver(own.clone());
            (bus.session_storage, bus.send_tls13_tickets) =
                (Arc::new(NoServerSessionStorage {}), 0);
            Some(Arc::new(bus))
        });
        let verifier = match settings.auth_clients {
            ClientCertificates::Ignored => Some(WebPkiClientVerifier::no_client_auth()),
            ClientCertificates::Optional => trust.client_verifier(false),
            ClientCertificates::Required => trust.client_verifier(true),
        };
        let verifier = verifier.ok_or_else(|| about("tls-ca-cert-file")(
            "checking clients takes an authority. Set it or `tls-ca-cert-dir` (after `openssl rehash`), or set `tls-auth-clients no`",
        ))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(about("tls-protocols"))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(own);
        server.ignore_client_order = settings.prefer_server_ciphers;
        if settings.session_caching {
            let len_max = Some(settings.session_cache_size).filter(|&size| size > 0);
            let lifetime = Duration::from_secs(settings.session_cache_timeout_s);
            server.session_storage =
                Arc::new(SessionCache::new(len_max.unwrap_or(usize::MAX), lifetime));
        } else {
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
        }

        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(about("tls-protocols"))?
            .dangerous()
            .with_custom_certificate_verifier(trust)
            .with_client_cert_resolver(as_client);
        client.resumption = Resumption::disabled();
        Ok(Self { server: Arc::new(server), bus, client: Arc::new(client) })
    }

    /// For a connection that this server has accepted.
    pub fn accept(&self) -> Result<Channel, rustls::Error> {
        Ok(Channel::new(ServerConnection::new(self.server.clone())?.into()))
    }

    /// Whether it has an authority to check other nodes by.
    pub fn can_check_nodes(&self) -> bool {
        self.bus.is_some()
    }

    /// For a connection that the cluster bus has accepted.
    pub fn accept_node(&self) -> Result<Channel, rustls::Error> {
        let config = self.bus.clone().ok_or(rustls::Error::NoCertificatesPresented)?;
        Ok(Channel::new(ServerConnection::new(config)?.into()))
    }

    /// For a connection that this server makes to another. A `host` that is a name is sent as SNI.
    pub fn connect(&self, host: &str) -> Result<Channel, rustls::Error> {
        Ok(Channel::new(self.session_with(host)?.into()))
    }

    /// The same, for a caller that blocks on its socket.
    pub fn session_with(&self, host: &str) -> Result<ClientConnection, rustls::Error> {
        let name = host.to_owned().try_into().unwrap_or_else(|_| IpAddr::from([0; 4]).into());
        ClientConnection::new(self.client.clone(), name)
    }
}

/// What this server shows to its clients, and what it shows as a client.
fn identities(
    settings: &Tls,
    authorities: &Authorities,
) -> Result<[Arc<SingleCertAndKey>; 2], SettingError> {
    let load = |[cert_setting, key_setting]: [&'static str; 2], cert, key, passphrase| {
        let chain =
            authorities.complete(credentials::certificates(cert).map_err(about(cert_setting))?);
        let identity = credentials::identity(chain, key, passphrase).map_err(about(key_setting))?;
        Ok(Arc::new(SingleCertAndKey::from(identity)))
    };
    let Tls { cert_file, key_file, key_file_pass, .. } = settings;
    let own = load(["tls-cert-file", "tls-key-file"], cert_file, key_file, key_file_pass)?;
    let Tls { client_cert_file: cert, client_key_file: key, client_key_file_pass: pass, .. } =
        settings;
    if !is_set(cert) && !is_set(key) {
        return Ok([own.clone(), own]);
    }
    Ok([own, load(["tls-client-cert-file", "tls-client-key-file"], cert, key, pass)?])
}

fn authorities(settings: &Tls) -> Result<Authorities, SettingError> {
    let mut authorities = Authorities::default();
    if is_set(&settings.ca_cert_file) {
        let found = credentials::certificates(&settings.ca_cert_file);
        let found = found.map_err(about("tls-ca-cert-file"))?;
        authorities.add(found).map_err(about("tls-ca-cert-file"))?;
    }
    if is_set(&settings.ca_cert_dir) {
        let found = credentials::certificates_in_folder(&settings.ca_cert_dir);
        let found = found.map_err(about("tls-ca-cert-dir"))?;
        authorities.add(found).map_err(about("tls-ca-cert-dir"))?;
    }
    Ok(authorities)
}

/// Reads the certificates and keys, if anything uses TLS.
pub fn load_if_used(config: &Config) -> Result<Option<Arc<Context>>, SettingError> {
    let is_used = config.tls.port != 0 || config.replication.uses_tls || config.cluster.uses_tls;
    let context = is_used.then(|| Context::load(&config.tls)).transpose()?;
    if config.cluster.uses_tls && context.as_ref().is_some_and(|it| !it.can_check_nodes()) {
        let problem = "`tls-cluster` takes an authority to check the other nodes by";
        return Err(SettingError::new("tls-ca-cert-file", problem));
    }
    Ok(context.map(Arc::new))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use tempfile::TempDir;

    use super::*;

    /// A server whose certificate comes from an authority of its own, and names no host.
    fn context(folder: &TempDir) -> Context {
        const NEW: &str = "req -x509 -newkey ed25519 -nodes";
        for rest in [
            "-subj /CN=ca -keyout ca.key -out ca.crt",
            "-subj /CN=node -keyout node.key -out node.crt -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE",
        ] {
            let mut openssl = Command::new("openssl");
            openssl.args(NEW.split(' ').chain(rest.split(' '))).current_dir(folder);
            assert!(openssl.output().expect("openssl is installed").status.success());
        }
        let [cert_file, key_file, ca_cert_file] =
            ["node.crt", "node.key", "ca.crt"].map(|name| folder.path().join(name));
        Context::load(&Tls { cert_file, key_file, ca_cert_file, ..Tls::default() })
            .unwrap_or_else(|error| panic!("{}", error.problem))
    }

    fn greet(from: &Context, to: &Context) -> std::io::Result<Vec<u8>> {
        let (mut client, mut server) = (from.connect("elsewhere").unwrap(), to.accept().unwrap());
        let (mut greeting, mut heard) = (b"hello".to_vec(), Vec::new());
        for _ in 0..3 {
            server.decrypt(&client.encrypt(&mut greeting), |text| heard.extend_from_slice(text))?;
            client.decrypt(&server.encrypt(&mut Vec::new()), |_| {})?;
        }
        Ok(heard)
    }

    #[test]
    fn another_server_is_judged_by_its_authority_and_not_its_name() {
        let [ours, theirs] = [(); 2].map(|()| context(&TempDir::new().unwrap()));
        assert_eq!(greet(&ours, &ours).unwrap(), b"hello");
        assert!(
            greet(&ours, &theirs).unwrap_err().to_string().contains("invalid peer certificate")
        );
    }
}
