//! `ecs key`.

use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::console::table;
use super::node::Node;
use crate::clock;
use crate::error::{Error, OnFile, Result, fail};
use crate::name::NodeName;
use crate::openpgp::{Keys, PublicKey, SecretKey};

const MAX_KEY_BYTES: u64 = 4 << 20;

#[derive(Subcommand, Debug)]
pub(super) enum KeyCommand {
    /// Make this node's key
    #[command(after_help = "Example:\n  ecs key new")]
    New {
        /// Replace the key that it has; every partner must then import the new one
        #[arg(long)]
        force: bool,
    },
    /// Print this node's public key, for its partners
    #[command(after_help = "Example:\n  ecs key export > AA.asc")]
    Export,
    /// Take a partner's public key, or under this node's own name its secret key
    #[command(after_help = "Example:\n  ecs key import BB BB.asc")]
    Import {
        /// Whose key it is
        node: NodeName,
        /// The key, armored or binary; - for standard input
        file: PathBuf,
        /// A file whose first line unlocks a secret key, which is then stored without a passphrase
        #[arg(long, value_name = "FILE")]
        passphrase_file: Option<PathBuf>,
        /// Replace this node's key with a different one
        #[arg(long)]
        force: bool,
    },
    /// List the keys, and whether each can be used
    #[command(after_help = "Example:\n  ecs key list")]
    List,
    /// Drop a partner's key, so that traffic with it is in clear text
    #[command(after_help = "Example:\n  ecs key remove BB")]
    Remove {
        /// The partner
        node: NodeName,
    },
}

impl KeyCommand {
    pub(super) fn run(self, node: &mut Node) -> Result<()> {
        let config = &node.folder.config;
        match self {
            Self::New { force } => {
                let key = SecretKey::generate(&format!("ECS node {} ({})", config.this_node, config.mail_mrk))?;
                install(node, &key, force)
            }
            Self::Export => node.console.write(own_key(node)?.public().to_armor()?.as_bytes()),
            Self::Import { node: name, file, passphrase_file, force } if name == config.this_node => {
                let passphrase = passphrase_file.map(|file| read_passphrase(&file)).transpose()?;
                let key =
                    SecretKey::parse(&read(&file)?, passphrase.as_deref()).map_err(|error| in_file(&file, &error))?;
                Keys::try_out(&key, clock::epoch_seconds()).map_err(|error| in_file(&file, &error))?;
                install(node, &key, force)
            }
            Self::Import { node: name, file, .. } => import(node, &name, &file),
            Self::List => list(node),
            Self::Remove { node: name } => {
                node.store.revise(&name, |partner| Ok(partner.public_key.take()))?;
                node.done(
                    "KEY",
                    format!("traffic with {name} is now in clear text; it must remove this node's key too"),
                )
            }
        }
    }
}

fn in_file(file: &Path, error: &Error) -> Error {
    Error::new(format!("{}: {error}", file.display()))
}

fn read(file: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = if file == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file).on("read", file)?)
    };
    let mut bytes = Vec::new();
    if source.take(MAX_KEY_BYTES).read_to_end(&mut bytes).on("read", file)? as u64 == MAX_KEY_BYTES {
        fail!("{} is too large for a key", file.display());
    }
    Ok(bytes)
}

fn read_passphrase(file: &Path) -> Result<String> {
    let text = imip_wire::text::decode(&read(file)?).map_err(|error| in_file(file, &Error::new(error)))?;
    Ok(text.lines().next().unwrap_or("").to_owned())
}

fn own_key(node: &Node) -> Result<SecretKey> {
    SecretKey::require(&node.folder.secret_key_file())
}

/// Makes `key` this node's own. A renewed copy of the key that it has needs no `force`.
fn install(node: &mut Node, key: &SecretKey, force: bool) -> Result<()> {
    let (file, fingerprint) = (node.folder.secret_key_file(), key.public().fingerprint());
    if !force && let Some(old) = SecretKey::load(&file)?.filter(|old| old.public().fingerprint() != fingerprint) {
        fail!("this node already has the key {}; to replace it, add --force", old.public().fingerprint());
    }
    key.save(&file)?;
    for partner in node.store.partners()? {
        node.store.revise(&partner.name, |_| Ok(()))?;
    }
    node.done("KEY", format!("this node's key is {fingerprint}; give partners the output of: ecs key export"))
}

/// A key that can be used now, or else the revocation of `current`.
pub(super) fn read_partner_key(node: &Node, file: &Path, current: Option<&PublicKey>) -> Result<PublicKey> {
    own_key(node)?;
    let key = PublicKey::parse(&read(file)?).map_err(|error| in_file(file, &error))?;
    match current.filter(|current| current.fingerprint() == key.fingerprint()) {
        Some(current) if key.revokes_more_than(current) => {}
        Some(current) if current.revokes_more_than(&key) => {
            fail!(
                "{}: this copy of {} is from before a revocation; import a newer one",
                file.display(),
                key.fingerprint()
            );
        }
        _ => key.check(clock::epoch_seconds()).map_err(|error| in_file(file, &error))?,
    }
    Ok(key)
}

fn import(node: &mut Node, name: &NodeName, file: &Path) -> Result<()> {
    let current = node.store.partner(name)?.public_key.and_then(|bytes| PublicKey::from_bytes(&bytes).ok());
    let key = read_partner_key(node, file, current.as_ref())?;
    node.store.revise(name, |partner| Ok(partner.public_key.replace(key.to_bytes()?)))?;
    node.done(
        "KEY",
        match key.check(clock::epoch_seconds()) {
            Ok(()) => format!("traffic with {name} is signed and encrypted; its key is {}", key.fingerprint()),
            Err(error) => format!("traffic with {name} is stopped: {error}"),
        },
    )
}

fn list(node: &Node) -> Result<()> {
    let row = |name: String, key: Option<Result<PublicKey>>, without: &str| match key {
        None => [name, "none".to_owned(), without.to_owned()],
        Some(Err(error)) => [name, "unreadable".to_owned(), error.to_string()],
        Some(Ok(key)) => {
            let until =
                key.expires().map(|time| format!(" until {}", clock::format(time, "%Y-%m-%d"))).unwrap_or_default();
            let state =
                key.check(clock::epoch_seconds()).map_or_else(|error| error.to_string(), |()| format!("good{until}"));
            [name, key.fingerprint(), state]
        }
    };
    let own = SecretKey::load(&node.folder.secret_key_file()).transpose().map(|key| Ok(key?.public().clone()));
    let own = row(format!("{} (this node)", node.folder.config.this_node), own, "make one with: ecs key new");
    let partners = node.store.partners()?.into_iter().map(|partner| {
        row(
            partner.name.to_string(),
            partner.public_key.as_deref().map(PublicKey::from_bytes),
            "traffic is in clear text",
        )
    });
    node.console.say(table(["NODE", "FINGERPRINT", "STATE"], [own].into_iter().chain(partners)))
}
