//! Wakes the engine when a command has closed the database or a lock file has changed.

use std::mem::MaybeUninit;
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use super::event::{Event, EventSender};
use crate::error::{OnFile, Result};
use crate::store;

pub(super) fn start(folder: &Path, engine: EventSender) -> Result<()> {
    let watch = inotify::init(CreateFlags::CLOEXEC).on("watch", folder)?;
    inotify::add_watch(&watch, folder, WatchFlags::CLOSE_WRITE | WatchFlags::DELETE).on("watch", folder)?;
    let matters = |name: &[u8]| name == store::FILE_NAME.as_bytes() || name.ends_with(b".lck");
    let listen = move || {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&watch, &mut buffer);
        loop {
            match events.next() {
                Ok(event) if event.file_name().is_none_or(|name| matters(name.to_bytes())) => {
                    engine.post(Event::FolderChanged)
                }
                Ok(_) | Err(Errno::INTR) => {}
                Err(_) => return,
            }
        }
    };
    std::thread::Builder::new().name("ecs-watch".to_owned()).spawn(listen).map(drop).on("watch", folder)
}
