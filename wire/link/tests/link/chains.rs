//! Identities with intermediate CAs, and folders that trust two CAs.

use std::fs;
use std::path::Path;

use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use imip_link::{Credentials, IdentityError};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType, IsCa, Issuer, KeyIdMethod, KeyPair,
    RevokedCertParams,
};
use tempfile::TempDir;
use time::{Duration, OffsetDateTime};

use crate::rig::{Authority, Node, hub, mux};

/// A certificate that `imipctl ca` did not make.
struct Signed {
    pem: String,
    serial: u64,
    issuer: Issuer<'static, KeyPair>,
}

impl Signed {
    /// A hub if the name is `h1` or `h2`, and otherwise a CA. It expires in this many days.
    fn new(name: &str, days: i64, parent: Option<&Self>) -> Self {
        Self::with_key(name, days, parent, KeyPair::generate().unwrap())
    }

    fn with_key(name: &str, days: i64, parent: Option<&Self>, key: KeyPair) -> Self {
        let (mut params, serial) = (CertificateParams::default(), days.unsigned_abs());
        params.distinguished_name.push(DnType::CommonName, name);
        match name {
            "h1" | "h2" => params.distinguished_name.push(DnType::OrganizationalUnitName, "hub"),
            _ => params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
        }
        params.serial_number = Some(serial.into());
        params.not_after = OffsetDateTime::now_utc() + Duration::days(days) + Duration::hours(12);
        let signed = parent.map_or_else(|| params.self_signed(&key), |parent| params.signed_by(&key, &parent.issuer));
        Self { pem: signed.unwrap().pem(), serial, issuer: Issuer::new(params, key) }
    }

    fn revoking(&self, revoked: &Self) -> String {
        let now = OffsetDateTime::now_utc();
        let serial_number = revoked.serial.into();
        let entry = RevokedCertParams { serial_number, revocation_time: now, reason_code: None, invalidity_date: None };
        let list = CertificateRevocationListParams {
            this_update: now,
            next_update: now + Duration::days(1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![entry],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.issuer).unwrap().pem().unwrap()
    }
}

fn identity(chain: &[&Signed], roots: &[&Signed]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let joined = |certificates: &[&Signed]| certificates.iter().map(|signed| signed.pem.as_str()).collect();
    let key = chain[0].issuer.key().serialize_pem();
    for (name, text) in [("cert.pem", joined(chain)), ("ca.pem", joined(roots)), ("key.pem", key)] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

/// The whole days until the identity expires, and the CA that then does.
fn expiry(folder: TempDir) -> (u64, Option<String>) {
    let credentials = Credentials::load(&folder).unwrap();
    (credentials.expires().remaining().unwrap().as_secs() / 86_400, credentials.expiring_ca().map(str::to_owned))
}

/// Joins files as `cat` does when they lack their last line end.
fn glue(target: &Path, files: &[&Path]) {
    let texts = files.iter().map(|file| fs::read_to_string(file).unwrap().trim_end().to_owned());
    fs::write(target, texts.collect::<String>()).unwrap();
}

#[test]
fn the_first_expiry_in_the_chain_counts_and_no_other_cas() {
    let others = [Signed::new("Sooner", 1, None), Signed::new("Later", 900, None)];
    for (days, ca) in [([5, 10, 20], None), ([20, 5, 10], Some("CN=Middle")), ([10, 20, 5], Some("CN=Root"))] {
        let root = Signed::new("Root", days[2], None);
        let middle = Signed::new("Middle", days[1], Some(&root));
        let leaf = Signed::new("h1", days[0], Some(&middle));
        assert_eq!(expiry(identity(&[&leaf, &middle], &[&others[0], &root, &others[1]])), (5, ca.map(str::to_owned)));
    }
}

#[test]
fn an_expired_ca_is_named_unless_its_successor_is_beside_it() {
    let renewed = |old: &Signed, name, parent| {
        Signed::with_key(name, 30, parent, KeyPair::from_pem(&old.issuer.key().serialize_pem()).unwrap())
    };
    let old_root = Signed::new("Root", -2, None);
    let old_middle = Signed::new("Middle", -3, Some(&old_root));
    let (root, middle) = (renewed(&old_root, "Root", None), renewed(&old_middle, "Middle", Some(&old_root)));
    let leaf = Signed::new("h1", 20, Some(&middle));
    for folder in [identity(&[&leaf, &middle], &[&old_root]), identity(&[&leaf, &old_middle], &[&root])] {
        assert!(matches!(Credentials::load(&folder), Err(IdentityError::CaExpired(..))));
    }
    assert_eq!(expiry(identity(&[&leaf, &old_middle, &middle], &[&old_root, &root])), (20, None));
}

#[test]
fn revoking_an_intermediate_cuts_off_what_it_issued() {
    let root = Signed::new("Root", 30, None);
    let middle = Signed::new("Middle", 20, Some(&root));
    let (ours, theirs) = (Signed::new("h1", 10, Some(&root)), Signed::new("h2", 10, Some(&middle)));
    let folders = [identity(&[&ours], &[&root]), identity(&[&theirs, &middle], &[&root])];
    let [far, near] = folders.each_ref().map(|folder| Node::start(Credentials::load(folder).unwrap(), |_| ()));
    near.link_to(&far);

    fs::write(folders[0].path().join("crl.pem"), root.revoking(&middle)).unwrap();
    far.handle.set_credentials(Credentials::load(&folders[0]).unwrap()).unwrap();
    assert!(far.closed().1.contains("revoked"));
    near.closed();
    assert!(near.dial(far.address).unwrap_err().to_string().contains("revoked"));

    fs::write(folders[0].path().join("ca.pem"), root.pem + &middle.pem).unwrap();
    assert!(Credentials::load(&folders[0]).unwrap_err().to_string().contains("which crl.pem revokes"));
}

#[test]
fn two_glued_revocation_lists_both_count_and_survive_a_renewal() {
    let (authorities, stolen) = ([Authority::new(), Authority::new()], mux("vic/stolen"));
    let thieves = authorities.each_ref().map(|authority| authority.issue(&stolen, "stolen"));
    authorities.iter().for_each(|authority| drop(authority.ca.revoke(&stolen).unwrap()));
    let folder = authorities[0].issue(&hub("h1"), "h1");
    glue(&folder.join("ca.pem"), &[&thieves[0].join("ca.pem"), &thieves[1].join("ca.pem")]);
    glue(&folder.join("crl.pem"), &[&authorities[0].ca.crl_file(), &authorities[1].ca.crl_file()]);
    thieves.iter().for_each(|thief| glue(&thief.join("ca.pem"), &[&folder.join("ca.pem")]));

    for _ in 0..2 {
        let far = Node::start(Credentials::load(&folder).unwrap(), |_| ());
        for thief in &thieves {
            let near = Node::start(Credentials::load(thief).unwrap(), |_| ());
            assert!(near.dial(far.address).unwrap_err().to_string().contains("revoked"));
        }
        authorities[0].ca.renew(&folder, DEFAULT_VALIDITY).unwrap();
    }
}

#[test]
fn a_renewal_keeps_the_intermediates_and_overwrites_no_key() {
    let root = Signed::new("Root", 30, None);
    let middle = Signed::new("Middle", 20, Some(&root));
    let folder = identity(&[&Signed::new("h1", 1, Some(&middle)), &middle], &[&root]);
    let [certificate, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
    let ca_folder = identity(&[&middle], &[&middle]);
    fs::rename(ca_folder.path().join("key.pem"), ca_folder.path().join("ca-key.pem")).unwrap();
    let ca = Ca::open(&ca_folder).unwrap();
    ca.renew(&folder, DEFAULT_VALIDITY).unwrap();

    glue(&certificate, &[&key, &certificate]);
    glue(&key, &[&certificate]);
    assert!(ca.renew(&folder, DEFAULT_VALIDITY).unwrap_err().to_string().contains("private key"));
    assert_eq!(expiry(folder).0, 20);
}
