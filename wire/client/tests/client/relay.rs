//! The least of a mux that lets the documentation's examples run: it passes each request to the latest mid that
//! serves, and confirms every clean.

use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use imip_wire::{Decoder, Kind, Limits, Message, Ref};

#[derive(Default)]
struct Routes {
    server: Option<Arc<UnixStream>>,
    askers: Vec<(Arc<UnixStream>, Option<Ref>)>,
}

pub fn start(folder: &Path) -> io::Result<PathBuf> {
    let socket = folder.join("mux.sock");
    let (listener, routes) = (UnixListener::bind(&socket)?, Arc::<Mutex<Routes>>::default());
    std::thread::spawn(move || {
        for mid in listener.incoming().flatten() {
            let routes = routes.clone();
            std::thread::spawn(move || relay(&Arc::new(mid), &routes));
        }
    });
    Ok(socket)
}

fn relay(mid: &Arc<UnixStream>, routes: &Mutex<Routes>) -> io::Result<()> {
    let (mut decoder, mut byte) = (Decoder::new(Limits::MID), [0]);
    loop {
        (&**mid).read_exact(&mut byte)?;
        let Some(Ok(message)) = decoder.decode(&mut &byte[..]) else { continue };
        let mut routes = routes.lock().unwrap();
        let (to, message) = match message.kind {
            Kind::HelloMid => {
                if message.fields.get("capacity") != Some("0") {
                    routes.server = Some(mid.clone());
                }
                let welcome = Message::new(Kind::Welcome).with("deployment", "vic").with("server", "adm1");
                (mid.clone(), welcome.answering(message.my_ref))
            }
            Kind::CacheClean => (mid.clone(), Message::new(Kind::Cleaned).answering(message.my_ref)),
            Kind::Request => {
                routes.askers.push((mid.clone(), message.my_ref.clone()));
                (routes.server.clone().unwrap(), message.asking(routes.askers.len() as u64 - 1))
            }
            _ => {
                let (asker, your_ref) = routes.askers[message.answers().unwrap() as usize].clone();
                (asker, message.answering(your_ref))
            }
        };
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        (&*to).write_all(&bytes)?;
    }
}
