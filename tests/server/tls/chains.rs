//! Which chains of certificates are shown and trusted. Redis must come to the same verdicts: the
//! system's, since it is sure to be built with TLS.

use std::fs;
use std::process::Command;

use super::Authority;
use super::authority::NEW_KEY;
use crate::replication::{await_link, follow};
use crate::support::{Launcher, Peer, Server, wait_until};

/// Whether OpenSSL's client, which trusts only `root.crt`, is served when it shows `client.crt`.
fn is_served(authority: &Authority, server: &Server) -> bool {
    let mut command = Command::new("timeout");
    command.args(["60", "redis-cli", "--tls", "-p", &server.port_for("tls-port").to_string()]);
    for (flag, file) in
        [("--cacert", "root.crt"), ("--cert", "client.crt"), ("--key", "client.key")]
    {
        command.arg(flag).arg(authority.path(file));
    }
    command.arg("PING").output().unwrap().stdout == b"PONG\n"
}

#[track_caller]
fn assert_verdict(authority: &Authority, settings: &[(&str, &str)], expected: bool, case: &str) {
    for (name, launcher) in
        [("Redis", Launcher::peer(Peer::OldRedis)), ("Shardis", Launcher::shardis(1))]
    {
        let server = authority.secure(launcher).set_all(settings).start();
        assert_eq!(is_served(authority, &server), expected, "{name}: {case}");
    }
}

/// Its certificate is also in `root.crt`, which stays as it is when a test changes `ca.crt`.
fn authority() -> Authority {
    let authority = Authority::new();
    join(&authority, &["ca.crt"], "root.crt");
    authority
}

fn join(authority: &Authority, parts: &[&str], whole: &str) {
    let parts = Vec::from_iter(parts.iter().map(|name| fs::read(authority.path(name)).unwrap()));
    fs::write(authority.path(whole), parts.concat()).unwrap();
}

fn issue_authority(authority: &Authority, file: &str, subject: &str, issuer: &str) {
    authority.openssl(&format!(
        "req -x509 {NEW_KEY} -subj /CN={subject} -keyout {file}.key -out {file}.crt \
         -CA {issuer}.crt -CAkey {issuer}.key -addext basicConstraints=critical,CA:TRUE"
    ));
}

/// Signs the root again into `ca.crt`, valid between these numbers of seconds from now.
fn redate_root(authority: &Authority, from: i64, to: i64) {
    let config = "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\n\
        default_md=sha256\npolicy=names\nx509_extensions=root\n[names]\ncommonName=supplied\n\
        [root]\nbasicConstraints=critical,CA:TRUE\n";
    fs::write(authority.path("ca.conf"), config).unwrap();
    fs::write(authority.path("index"), "").unwrap();
    let [from, to] = [from, to].map(|seconds| {
        let arguments = ["-u", "-d", &format!("{seconds} seconds"), "+%Y%m%d%H%M%SZ"];
        String::from_utf8(Command::new("date").args(arguments).output().unwrap().stdout).unwrap()
    });
    authority.openssl("x509 -x509toreq -in root.crt -signkey ca.key -out ca.csr");
    authority.openssl(&format!(
        "ca -batch -notext -config ca.conf -selfsign -keyfile ca.key -in ca.csr -out ca.crt \
         -startdate {from} -enddate {to}"
    ));
}

/// The root is above `upper`, that above `lower`, and that above the server.
fn with_intermediates() -> Authority {
    let authority = authority();
    issue_authority(&authority, "upper", "upper", "ca");
    issue_authority(&authority, "lower", "lower", "upper");
    authority.issue_by("lower", "server", NEW_KEY);
    authority
}

#[test]
fn a_certificate_that_comes_alone_gets_its_chain_from_the_authorities() {
    let authority = with_intermediates();
    assert_verdict(&authority, &[], false, "no intermediates anywhere");

    fs::create_dir(authority.path("folder")).unwrap();
    join(&authority, &["upper.crt"], "folder/upper.crt");
    join(&authority, &["lower.crt"], "folder/lower.crt");
    authority.openssl("rehash folder");
    let folder = authority.path("folder").display().to_string();
    assert_verdict(&authority, &[("tls-ca-cert-dir", &folder)], true, "in the folder");

    issue_authority(&authority, "rekeyed", "lower", "upper");
    join(
        &authority,
        &["rekeyed.crt", "root.crt", "lower.crt", "upper.crt", "rekeyed.crt"],
        "ca.crt",
    );
    assert_verdict(&authority, &[], true, "in the file, among others of the same name");
}

#[test]
fn a_replica_completes_the_chain_that_it_shows_to_its_primary() {
    let authority = with_intermediates();
    let primary = authority
        .secure(Launcher::peer(Peer::OldRedis))
        .set("repl-diskless-sync-delay", "0")
        .set("tls-cert-file", authority.path("client.crt"))
        .set("tls-key-file", authority.path("client.key"))
        .set("tls-ca-cert-file", authority.path("root.crt"))
        .start();
    join(&authority, &["root.crt", "upper.crt", "lower.crt"], "ca.crt");
    let replica = authority.launcher(1).set("tls-replication", "yes").start();
    follow(&replica, primary.port_for("tls-port"));
    await_link(&replica);
}

#[test]
fn an_authority_vouches_only_while_it_is_valid() {
    let authority = authority();
    for (from, to, expected) in [(-9000, 9000, true), (-9000, -1000, false), (1000, 9000, false)] {
        redate_root(&authority, from, to);
        assert_verdict(&authority, &[], expected, &format!("from {from} to {to}"));
    }
    redate_root(&authority, -9000, -1000);
    join(&authority, &["ca.crt"], "expired.crt");
    join(&authority, &["expired.crt", "root.crt"], "ca.crt");
    assert_verdict(&authority, &[], true, "beside its renewal");

    issue_authority(&authority, "middle", "middle", "ca");
    authority.issue_by("middle", "client", NEW_KEY);
    for (root, expected) in [("root.crt", true), ("expired.crt", false)] {
        join(&authority, &[root, "middle.crt"], "ca.crt");
        assert_verdict(&authority, &[], expected, &format!("an intermediate of {root}"));
    }
}

#[test]
fn an_authority_s_dates_take_effect_while_the_server_runs() {
    let authority = authority();
    for (from, to, is_served_later) in [(3, 9000, true), (-9000, 3, false)] {
        redate_root(&authority, from, to);
        let server = authority.launcher(1).start();
        wait_until("the date has come", || is_served(&authority, &server) == is_served_later);
    }
}

#[test]
fn a_replica_refuses_a_primary_whose_authority_has_expired() {
    let authority = authority();
    let primary = authority.launcher(1).set("repl-diskless-sync-delay", "0").start();
    redate_root(&authority, -9000, -1000);
    let replica = authority.launcher(1).set("tls-replication", "yes").start();
    follow(&replica, primary.port_for("tls-port"));
    let is_up = || replica.client().info("master_link_status") == "up";
    wait_until("it has decided", || replica.log().contains("invalid peer certificate") || is_up());
    assert!(!is_up());
}

#[test]
fn trusted_certificate_blocks_count_for_the_uses_that_they_name() {
    let authority = authority();
    for (settings, expected) in [
        ("-trustout", true),
        ("-addtrust clientAuth -setalias ours", true),
        ("-addtrust anyExtendedKeyUsage", true),
        ("-addreject serverAuth", true),
        ("-addtrust serverAuth", false),
        ("-addreject clientAuth", false),
    ] {
        authority.openssl(&format!("x509 -in root.crt {settings} -out ca.crt"));
        assert_verdict(&authority, &[], expected, settings);
    }
    issue_authority(&authority, "middle", "middle", "ca");
    authority.issue_by("middle", "client", NEW_KEY);
    join(&authority, &["client.crt", "middle.crt"], "client.crt");
    authority.openssl("x509 -in server.crt -addtrust serverAuth -out server.crt");
    for (settings, expected) in [("-trustout", true), ("-addreject clientAuth", false)] {
        authority.openssl(&format!("x509 -in middle.crt {settings} -out marked.crt"));
        join(&authority, &["root.crt", "marked.crt"], "ca.crt");
        assert_verdict(&authority, &[], expected, &format!("an intermediate with {settings}"));
    }
}

#[test]
fn ecdsa_is_checked_with_sha512_and_on_every_nist_curve() {
    let key_on = |curve| format!("-newkey ec -pkeyopt ec_paramgen_curve:{curve} -nodes");
    let authority = authority();
    let make_signer = |file, curve| {
        let key = key_on(curve);
        authority.openssl(&format!(
            "req -x509 {key} -subj /CN=signer -keyout {file}.key -out {file}.crt"
        ));
    };
    for (curve, hash) in [
        ("P-256", "sha512"),
        ("P-384", "sha512"),
        ("P-521", "sha512"),
        ("P-521", "sha384"),
        ("P-521", "sha256"),
    ] {
        ["signer", "namesake"].into_iter().for_each(|file| make_signer(file, curve));
        authority.issue_by("signer", "client", &format!("{} -{hash}", key_on(curve)));
        for (trusted, expected) in [("signer.crt", true), ("namesake.crt", false)] {
            join(&authority, &[trusted], "ca.crt");
            assert_verdict(&authority, &[], expected, &format!("{curve}, {hash}, {trusted}"));
        }
    }
}
