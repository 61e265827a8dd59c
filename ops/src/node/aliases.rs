//! Reads commd's aliases file for the mux, which does no I/O itself.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use imip_link::Handle;
use imip_mux::Mux;
use imip_mux::commd::{Aliases, AliasesTicket};
use imip_wire::Name;
use tokio::sync::watch;

const MAX_BYTES: u64 = 16 << 20;

/// The file that `--aliases` names at present. A reload can change it.
#[derive(Clone, Debug, Default)]
pub(super) struct AliasesFile(Arc<Mutex<Option<PathBuf>>>);

pub(super) fn read(path: &Path, deployment: &Name) -> Result<Aliases, String> {
    let (mut bytes, name) = (Vec::new(), path.display());
    match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 > MAX_BYTES => Err(format!("{name} has over 16 MiB; is it the aliases file?")),
        Ok(_) => Aliases::parse(&bytes, deployment).map_err(|error| format!("{name}: {error}")),
        Err(error) => Err(format!("cannot read the aliases file {name}: {error}")),
    }
}

impl AliasesFile {
    pub(super) fn set(&self, path: Option<PathBuf>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = path;
    }

    fn path(&self) -> Option<PathBuf> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Reads the file whenever the mux wants it. A file that has become unusable leaves the old aliases in force.
    pub(super) async fn serve(self, mut wanted: watch::Receiver<AliasesTicket>, mux: Handle<Mux>, deployment: Name) {
        let mut last_trouble = None;
        while wanted.changed().await.is_ok() {
            let (ticket, path, deployment) = (*wanted.borrow_and_update(), self.path(), deployment.clone());
            // A slow disk must not hold up the leases.
            let reading = tokio::task::spawn_blocking(move || path.map(|path| read(&path, &deployment)).transpose());
            let outcome = reading.await.unwrap_or_else(|error| Err(error.to_string()));
            let trouble = outcome.as_ref().err().cloned();
            if let Some(trouble) = trouble.as_ref().filter(|_| trouble != last_trouble) {
                tracing::warn!("keeping the old aliases: {trouble}");
            }
            last_trouble = trouble;
            mux.with(move |mux, now| {
                if let Ok(Some(aliases)) = outcome {
                    mux.set_aliases(now, aliases);
                }
                mux.aliases_read(now, ticket);
            })
            .await;
        }
    }
}
