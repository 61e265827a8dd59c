//! The CA, and the folders that it makes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use imip_link::ca::{Ca, CaError, DEFAULT_VALIDITY};
use imip_link::{Credentials, IdentityError, Role};
use imip_wire::Identity;

use crate::rig::{Authority, hub};

#[test]
fn every_role_and_name_comes_back_from_its_folder() {
    let authority = Authority::new();
    let longest = format!("{0}/{0}", "x".repeat(64));
    let muxes = ["vic/adm1", &longest].map(|server| Identity::Mux(server.parse().unwrap()));
    let others = [hub("h1"), Identity::Admin("åse@example.org".parse().unwrap())];
    for (index, identity) in muxes.iter().chain(&others).enumerate() {
        let folder = authority.issue(identity, &index.to_string());
        let credentials = Credentials::load_as(&folder, Role::of(identity)).unwrap();
        assert_eq!(credentials.identity(), identity);
        assert!(credentials.expires().remaining().unwrap() > DEFAULT_VALIDITY / 2);
        assert_eq!(fs::metadata(folder.join("key.pem")).unwrap().permissions().mode() & 0o777, 0o600);
    }
    assert_eq!(authority.ca.list().unwrap().len(), 4);
}

#[test]
fn a_key_is_never_overwritten() {
    let authority = Authority::new();
    let (folder, ca_folder) = (authority.issue(&hub("h1"), "h1"), authority.root.path().join("deep/ca"));
    let keys = || [folder.join("key.pem"), ca_folder.join("ca-key.pem")].map(|file| fs::read(file).unwrap());
    let before = keys();
    for target in [&folder, &ca_folder] {
        assert!(matches!(authority.ca.issue(&hub("h2"), target, DEFAULT_VALIDITY), Err(CaError::Exists(_))));
        assert!(matches!(Ca::init(target), Err(CaError::Exists(_))));
    }
    authority.ca.renew(&folder, DEFAULT_VALIDITY).unwrap();
    assert_eq!(keys(), before);
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let authority = Authority::new();
    let savings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{FEFF}{}", text.replace('\n', "\r\n")).into_bytes(),
        |text| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\t{}", text.replace('\n', " \n\n\t")).into_bytes(),
        |text| [b"Issued by \xc5se\n", text.trim_end().as_bytes()].concat(),
    ];
    for (index, save) in savings.iter().enumerate() {
        let folder = authority.issue(&hub("h1"), &index.to_string());
        for file in ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.join(name)) {
            fs::write(&file, save(&fs::read_to_string(&file).unwrap())).unwrap();
        }
        assert_eq!(Credentials::load(&folder).unwrap().identity(), &hub("h1"));
    }
}

#[test]
fn each_mistake_in_a_folder_has_its_own_line() {
    let (authority, other) = (Authority::new(), Authority::new());
    let (sibling, foreign) = (authority.issue(&hub("h2"), "sibling"), other.issue(&hub("h1"), "h1"));
    other.ca.revoke(&hub("h1")).unwrap();
    let read = |file: PathBuf| Some(fs::read(file).unwrap());
    let own = authority.issue(&hub("h1"), "own");
    let joined = |first: PathBuf, second: PathBuf| Some([read(first)?, read(second)?].concat());
    let mistakes = [
        ("ca.pem", joined(own.join("ca.pem"), other.ca.crl_file()), "ca.pem also holds a revocation list; move"),
        ("crl.pem", joined(other.ca.crl_file(), sibling.join("cert.pem")), "crl.pem also holds a certificate"),
        ("cert.pem", joined(own.join("cert.pem"), sibling.join("cert.pem")), "more than one node's certificate"),
        ("key.pem", joined(own.join("key.pem"), sibling.join("key.pem")), "key.pem holds more than one private key"),
        ("key.pem", None, "key.pem is missing"),
        ("key.pem", read(sibling.join("key.pem")), "key.pem does not belong to cert.pem"),
        ("key.pem", read(sibling.join("cert.pem")), "key.pem holds no private key"),
        ("ca.pem", read(foreign.join("ca.pem")), "cert.pem was not issued by the CA in ca.pem"),
        ("ca.pem", read(sibling.join("cert.pem")), "ca.pem does not hold a CA's certificate"),
        ("cert.pem", read(sibling.join("ca.pem")), "cert.pem names no hub, mux or admin"),
        ("cert.pem", read(sibling.join("cert.pem")).map(|text| text[..200].to_vec()), "cert.pem is cut short"),
        ("crl.pem", read(other.ca.crl_file()), "crl.pem was not signed by the CA"),
        ("crl.pem", Some(Vec::new()), "crl.pem holds no revocation list"),
    ];
    for (index, (name, contents, expected)) in mistakes.into_iter().enumerate() {
        let folder = authority.issue(&hub("h1"), &index.to_string());
        let file = folder.join(name);
        contents.map_or_else(|| fs::remove_file(&file), |contents| fs::write(&file, contents)).unwrap();
        let line = Credentials::load(&folder).unwrap_err().to_string();
        assert!(line.contains(expected) && !line.contains('\n'), "{line}");
    }
    let line = Credentials::load_as(&sibling, Role::Mux).unwrap_err().to_string();
    assert!(line.contains("identity of hub h2") && line.contains("--mux"), "{line}");
}

#[test]
fn an_expired_certificate_is_refused_until_it_is_renewed() {
    let authority = Authority::new();
    let folder = authority.root.path().join("h1");
    authority.ca.issue(&hub("h1"), &folder, Duration::ZERO).unwrap();
    let error = loop {
        match Credentials::load(&folder) {
            Ok(_) => std::thread::sleep(Duration::from_millis(50)),
            Err(error) => break error,
        }
    };
    assert!(matches!(error, IdentityError::Expired(..)), "{error}");
    assert!(matches!(Authority::new().ca.renew(&folder, DEFAULT_VALIDITY), Err(CaError::Foreign(_))));
    authority.ca.renew(&folder, Duration::MAX).unwrap();
    assert!(Credentials::load(&folder).unwrap().expires() <= authority.ca.expires());
}

#[test]
fn revoking_takes_every_certificate_of_a_name_and_frees_the_name() {
    let authority = Authority::new();
    let (stolen, _) = (authority.issue(&hub("h1"), "h1"), authority.issue(&hub("h2"), "h2"));
    authority.ca.renew(&stolen, DEFAULT_VALIDITY).unwrap();
    assert_eq!(authority.ca.revoke(&hub("h1")).unwrap().len(), 2);
    assert_eq!(authority.ca.revoke(&hub("h1")).unwrap().len(), 0);
    assert_eq!(authority.ca.revoke(&hub("h2")).unwrap().len(), 1);
    assert!(matches!(authority.ca.revoke(&hub("h3")), Err(CaError::Unknown(_))));
    assert!(authority.ca.list().unwrap().iter().all(|issued| issued.revoked.is_some()));

    assert!(matches!(authority.ca.renew(&stolen, DEFAULT_VALIDITY), Err(CaError::File(IdentityError::Revoked(_)))));
    fs::copy(authority.ca.crl_file(), stolen.join("crl.pem")).unwrap();
    assert!(matches!(Credentials::load(&stolen), Err(IdentityError::Revoked(_))));

    let successor = authority.issue(&hub("h1"), "h1-again");
    assert!(successor.join("crl.pem").exists() && Credentials::load(&successor).is_ok());
}
