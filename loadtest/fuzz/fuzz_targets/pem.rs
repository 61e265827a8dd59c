//! Whatever stands around a revocation list in `crl.pem`, and however the file was saved, the revoked identity is
//! refused, in one line.
//!
//! In the input, the first `@` stands for the list that revokes it, each `$` for an earlier list that does not, and
//! each `%` for the CA's certificate.
#![no_main]

use std::fs;

use imip_link::Credentials;
use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use tempfile::TempDir;

/// The identity folder `revoked`, and the texts to put into the input.
struct Fixture {
    folder: TempDir,
    revoking_list: Vec<u8>,
    earlier_list: Vec<u8>,
    ca: Vec<u8>,
}

thread_local!(static FIXTURE: Fixture = Fixture::new());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    FIXTURE.with(|fixture| {
        let file = fixture.expand(input);
        let verdict = fixture.load_with(&file);
        assert!(verdict.is_err() || !input.contains(&b'@'), "the revoked identity is let in");
        assert!(verdict.as_ref().err().is_none_or(|error| error.lines().count() == 1), "{verdict:?}");
        if file.iter().all(|byte| byte.is_ascii_graphic() || b" \n".contains(byte)) {
            let windows = format!("\u{feff}{}", String::from_utf8_lossy(&file).replace('\n', "\r\n"));
            let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(fixture.load_with(&utf16), verdict);
        }
    });
});

impl Fixture {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let ca = Ca::init(folder.path().join("ca")).unwrap();
        let identities = ["other", "revoked"].map(|name| {
            let identity = imip_wire::Identity::Hub(name.parse().unwrap());
            ca.issue(&identity, folder.path().join(name), DEFAULT_VALIDITY).unwrap();
            identity
        });
        let [earlier_list, revoking_list] = identities.map(|identity| {
            ca.revoke(&identity).unwrap();
            fs::read(ca.crl_file()).unwrap()
        });
        let fixture =
            Self { ca: fs::read(folder.path().join("ca/ca.pem")).unwrap(), folder, revoking_list, earlier_list };
        assert_eq!(fixture.load_with(&fixture.earlier_list), Ok(()));
        fixture
    }

    fn expand(&self, input: &[u8]) -> Vec<u8> {
        let (mut file, mut revoking_list) = (Vec::new(), &self.revoking_list[..]);
        for byte in input {
            file.extend_from_slice(match byte {
                b'@' => std::mem::take(&mut revoking_list).trim_ascii(),
                b'$' => self.earlier_list.trim_ascii(),
                b'%' => self.ca.trim_ascii(),
                _ => std::slice::from_ref(byte),
            });
        }
        file
    }

    fn load_with(&self, list: &[u8]) -> Result<(), String> {
        let folder = self.folder.path().join("revoked");
        fs::write(folder.join("crl.pem"), list).unwrap();
        Credentials::load(folder).map(drop).map_err(|error| error.to_string())
    }
}
