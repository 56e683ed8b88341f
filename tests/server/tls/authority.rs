//! Certificates made at run time by the `openssl` tool, and a rustls client that uses them.

use std::io::{self, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};
use tempfile::TempDir;

use crate::support::{Launcher, PATIENCE, Request, Server, Value};

pub const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// A folder with `ca.crt`, and `server` and `client` certificates and keys that it vouches for.
pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Self {
        let authority = Self(TempDir::new().unwrap());
        let unique = authority.0.path().file_name().unwrap().display();
        authority
            .openssl(&format!("req -x509 {NEW_KEY} -subj /CN={unique} -keyout ca.key -out ca.crt"));
        ["server", "client"].into_iter().for_each(|name| authority.issue(name, NEW_KEY));
        authority
    }

    pub fn issue(&self, name: &str, key_options: &str) {
        self.issue_by("ca", name, key_options);
    }

    pub fn issue_by(&self, issuer: &str, name: &str, key_options: &str) {
        self.openssl(&format!(
            "req -x509 {key_options} -subj /CN={name} -keyout {name}.key -out {name}.crt \
             -CA {issuer}.crt -CAkey {issuer}.key -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:127.0.0.1"
        ));
    }

    #[track_caller]
    pub fn openssl(&self, arguments: &str) {
        let mut command = Command::new("openssl");
        let output = command.args(arguments.split_whitespace()).current_dir(&self.0).output();
        let output = output.expect("openssl is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn launcher(&self, shards: usize) -> Launcher {
        self.secure(Launcher::shardis(shards))
    }

    pub fn secure(&self, launcher: Launcher) -> Launcher {
        launcher
            .set_free_port("tls-port")
            .set("tls-cert-file", self.path("server.crt"))
            .set("tls-key-file", self.path("server.key"))
            .set("tls-ca-cert-file", self.path("ca.crt"))
    }

    /// Trusts this authority, and shows the client certificate of `issuer`.
    pub fn config(
        &self,
        issuer: Option<&Self>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("ca.crt")).unwrap()).unwrap();
        #[allow(deprecated, reason = "the server has the same provider")]
        let builder = ClientConfig::builder_with_provider(ring::default_provider().into());
        let builder = builder.with_protocol_versions(versions).unwrap();
        let builder = builder.with_root_certificates(roots);
        let Some(issuer) = issuer else { return builder.with_no_client_auth().into() };
        let certificate = CertificateDer::from_pem_file(issuer.path("client.crt")).unwrap();
        let key = PrivateKeyDer::from_pem_file(issuer.path("client.key")).unwrap();
        builder.with_client_auth_cert(vec![certificate], key).unwrap().into()
    }

    pub fn client(&self, server: &Server) -> TlsClient {
        TlsClient::new(server.port_for("tls-port"), &self.config(Some(self), rustls::ALL_VERSIONS))
    }
}

pub struct TlsClient(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl TlsClient {
    /// The handshake happens at the first request.
    pub fn new(port: u16, config: &Arc<ClientConfig>) -> Self {
        Self::over(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap(), config)
    }

    pub fn over(socket: TcpStream, config: &Arc<ClientConfig>) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        let name = std::net::IpAddr::from(Ipv4Addr::LOCALHOST).into();
        let connection = ClientConnection::new(config.clone(), name).unwrap();
        Self(BufReader::new(StreamOwned::new(connection, socket)))
    }

    pub fn stream(&mut self) -> &mut StreamOwned<ClientConnection, TcpStream> {
        self.0.get_mut()
    }

    pub fn try_send(&mut self, requests: &[Request]) -> io::Result<()> {
        let bytes: Vec<_> = requests.iter().map(Request::encode).collect();
        self.stream().write_all(&bytes.concat()).and_then(|()| self.stream().flush())
    }

    pub fn try_ping(&mut self) -> io::Result<()> {
        self.try_send(&["PING".into()])?;
        Value::read(&mut self.0).map(|reply| assert_eq!(reply, Value::simple("PONG")))
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        Value::read(&mut self.0).expect("the server should reply")
    }

    #[track_caller]
    pub fn pipeline(&mut self, requests: &[Request]) -> Vec<Value> {
        self.try_send(requests).expect("the server should take the requests");
        requests.iter().map(|_| self.read()).collect()
    }

    #[track_caller]
    pub fn call(&mut self, request: impl Into<Request>) -> Value {
        self.pipeline(&[request.into()]).remove(0)
    }

    /// All that is left. It is an error if the server closes without close_notify.
    pub fn rest(&mut self) -> io::Result<String> {
        io::read_to_string(&mut self.0)
    }
}
