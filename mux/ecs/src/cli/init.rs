//! `ecs init`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use imip_client::SOCKET_VARIABLE;

use super::console::Console;
use crate::config::Config;
use crate::error::{OnFile, Result, fail};
use crate::folder::{CONFIG_FILE, write_file};
use crate::name::{Mark, NodeName};

const DEFAULT_SOCKET: &str = "/run/imip/mux.sock";

#[derive(Args, Debug)]
pub(super) struct Init {
    /// This node's name, up to 8 characters
    node: NodeName,
    /// The socket of this server's mux [default: $IMIP_SOCKET, or else /run/imip/mux.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The command that processes each message; without one, mids take the messages
    #[arg(long, value_name = "COMMAND")]
    msg_proc: Option<String>,
    /// The network's MAIL_MRK, the same on all its nodes
    #[arg(long, default_value_t)]
    mark: Mark,
}

impl Init {
    pub(super) fn run(self, folder: &Path, console: &Console) -> Result<()> {
        let file = folder.join(CONFIG_FILE);
        if file.exists() {
            fail!("{} already exists; edit it, or choose another ECS_DAT_DIR", file.display());
        }
        let from_environment = || std::env::var_os(SOCKET_VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
        let socket = self.socket.or_else(from_environment).unwrap_or_else(|| DEFAULT_SOCKET.into());
        let socket = std::path::absolute(&socket).on("use", &socket)?;
        let escape = |value: &str| value.replace('|', "\\|").replace('#', "\\#");
        let text = format!(
            include_str!("ecs.cfg"),
            node = escape(self.node.as_str()),
            socket = escape(&socket.to_string_lossy()),
            mark = escape(self.mark.as_str()),
            msg_proc = escape(self.msg_proc.as_deref().unwrap_or("NONE")),
        );
        let config = Config::parse(text.as_bytes())?;
        let command = self.msg_proc.as_deref().map(str::trim).filter(|text| !["", "NONE"].contains(text));
        if (config.mux_socket, config.msg_proc.as_deref()) != (socket, command) {
            fail!("ecs.cfg cannot hold that socket or command; use one line of UTF-8");
        }
        fs::create_dir_all(folder).on("create", folder)?;
        write_file(&file, 0o666, |out| out.write_all(text.as_bytes()).on("write", &file))?;
        console.say(format_args!("wrote {}; add partners with: ecstool -a NODE DEPLOYMENT/SERVER", file.display()))
    }
}
