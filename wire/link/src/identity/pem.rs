//! Reads PEM files as people save and paste them.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustls::pki_types::pem::PemObject;

use super::IdentityError;

/// Room for a revocation list of some hundred thousand entries.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Every `T` in a file; at least one. `what` names a `T` for the operator.
pub(crate) fn read_all<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, IdentityError> {
    let damaged = |problem: String| IdentityError::Damaged(path.to_owned(), problem);
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).map_err(|error| match error
        .kind()
    {
        ErrorKind::NotFound | ErrorKind::NotADirectory => IdentityError::Missing(path.to_owned()),
        _ => IdentityError::Unreadable(path.to_owned(), error),
    })?;
    // Text around the PEM sections may be in any code page.
    let text = imip_wire::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    let unindented: String = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    match T::pem_slice_iter(unindented.as_bytes()).collect::<Result<Vec<T>, _>>() {
        Ok(objects) if objects.is_empty() => Err(damaged(format!("holds no {what} in PEM form"))),
        Ok(objects) => Ok(objects),
        Err(_) => Err(damaged("is cut short or damaged".to_owned())),
    }
}

/// The first `T` in a file.
pub(crate) fn read_first<T: PemObject>(path: &Path, what: &str) -> Result<T, IdentityError> {
    read_all(path, what).map(|mut objects| objects.swap_remove(0))
}
