//! Mutual TLS, on loopback.

use std::fs;
use std::path::Path;

use bluestore_replica::ErrorKind::{BadConfig, Unavailable};
use bluestore_replica::{Client, Shape, Tls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use crate::refusals::refused;
use crate::rig::*;

type Authority = CertifiedIssuer<'static, KeyPair>;

fn authority() -> Result<Authority> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    Ok(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?)
}

fn folder(trusted: &Authority, signer: &Authority, host: &str) -> Result<TempDir> {
    let (folder, key) = (tempfile::tempdir()?, KeyPair::generate()?);
    let certificate = CertificateParams::new([host.to_owned()])?.signed_by(&key, signer)?;
    fs::write(folder.path().join("ca.pem"), trusted.pem())?;
    fs::write(folder.path().join("cert.pem"), certificate.pem())?;
    fs::write(folder.path().join("key.pem"), key.serialize_pem())?;
    Ok(folder)
}

#[test]
fn only_those_with_the_authoritys_certificate_get_in() -> Result {
    let (ours, other, host) = (authority()?, authority()?, new_address().ip().to_string());
    let node = |host: &str| -> Result<Machine> {
        let mut machine = Machine::new(32 * MIB);
        machine.config.tls = Some(Tls::from_folder(folder(&ours, &ours, host)?)?);
        Ok(machine.started())
    };
    let machines = [node(&host)?, node(&host)?];
    let with = |tls: Option<&Path>| {
        let mut address = address_of(&machines);
        address.tls = tls.map(Into::into);
        address
    };
    let client =
        Client::found(&with(Some(folder(&ours, &ours, "client")?.path())), Shape::default())?;
    client.commit(C, txn().create_collection().write("o", 0, "secret"))?;
    assert_eq!(client.read(C, "o", 0, 9)?, "secret");

    let connect = |tls: TempDir| Client::connect(&with(Some(tls.path())));
    refused(Client::connect(&with(None)), Unavailable, "cannot reach");
    refused(connect(folder(&ours, &other, "client")?), Unavailable, "cannot reach");
    refused(connect(folder(&other, &ours, "client")?), Unavailable, "certificate");
    let impostor = node("elsewhere")?;
    refused(client.add_node(&impostor.address()), Unavailable, "certificate not valid for name");
    Ok(())
}

#[test]
fn a_missing_or_wrong_file_is_named() -> Result {
    let ours = authority()?;
    let folder = folder(&ours, &ours, "node")?;
    let key = folder.path().join("key.pem");
    fs::write(&key, KeyPair::generate()?.serialize_pem())?;
    refused(Tls::from_folder(&folder), BadConfig, "cannot be used");
    fs::write(&key, ours.pem())?;
    refused(Tls::from_folder(&folder), BadConfig, "key.pem: it holds no PRIVATE KEY");
    fs::remove_file(&key)?;
    refused(Tls::from_folder(&folder), BadConfig, "key.pem: No such file");
    Ok(())
}

#[test]
fn a_node_takes_new_certificates_in_service_and_keeps_its_own_while_those_are_unusable() -> Result {
    let (old, new, host) = (authority()?, authority()?, new_address().ip().to_string());
    let (own, mut machine) = (folder(&old, &old, &host)?, Machine::new(32 * MIB));
    machine.config.tls = Some(Tls::from_folder(&own)?);
    let machines = [machine.started()];
    let with = |tls: &TempDir| {
        let mut address = address_of(&machines);
        address.tls = Some(tls.path().into());
        address
    };
    let (old_client, new_client) = (folder(&old, &old, "client")?, folder(&new, &new, "client")?);
    let client = Client::found(&with(&old_client), Shape::default())?;

    let renewed = folder(&new, &new, &host)?;
    let renew = |name| fs::copy(renewed.path().join(name), own.path().join(name));
    renew("cert.pem")?;
    std::thread::sleep(std::time::Duration::from_millis(1500));
    Client::connect(&with(&old_client))?;

    renew("key.pem").and(renew("ca.pem"))?;
    eventually("the new certificates", || Client::connect(&with(&new_client)).is_ok());
    refused(Client::connect(&with(&old_client)), Unavailable, "certificate");

    // A client reads its own again when it has to connect.
    for name in ["ca.pem", "cert.pem", "key.pem"] {
        fs::copy(new_client.path().join(name), old_client.path().join(name))?;
    }
    Ok(client.commit(C, txn().create_collection().write("o", 0, noise(1, MIB)))?)
}

#[test]
fn health_warns_of_a_certificate_that_expires_soon() -> Result {
    let (ours, host, day) = (authority()?, new_address().ip().to_string(), 86_400);
    let (own, mut machine) = (folder(&ours, &ours, &host)?, Machine::new(32 * MIB));
    let (mut params, key) = (CertificateParams::new([host])?, KeyPair::generate()?);
    let expiry = std::time::UNIX_EPOCH.elapsed()? + std::time::Duration::from_secs(day * 21 / 2);
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + expiry;
    fs::write(own.path().join("cert.pem"), params.signed_by(&key, &ours)?.pem())?;
    fs::write(own.path().join("key.pem"), key.serialize_pem())?;
    machine.config.tls = Some(Tls::from_folder(&own)?);
    let machines = [machine.started()];
    let mut address = address_of(&machines);
    address.tls = Some(own.path().into());

    let status = Client::found(&address, Shape::default())?.status();
    assert_eq!(status.nodes[0].certificate_expiry, Some(expiry.as_secs()));
    assert!(status.health().concerns.iter().any(|it| it.message.ends_with("expires in 10 days")));
    Ok(())
}
