//! For mids that work with ITS, the switch for fixed-width socket messages: serving a Pathway class, and sending to a
//! remote server as a `$receive` caller.
//!
//! ```no_run
//! use imip_client::its::{Class, PathwayMessage, RemoteMessage};
//! # async fn example(client: imip_client::Client) -> Result<(), imip_client::Error> {
//! let reply = client.send_remote(RemoteMessage::new(1234, 1, "balance 4711")).await?;
//! assert_eq!(reply.return_code().as_bytes(), b"0000");
//!
//! let class = Class::new("$pwy", "my-svr")?;
//! client.serve(class.offer(8), async |request| {
//!     let message = PathwayMessage::from_request(&request)?;
//!     Ok(message.reply(message.data.to_ascii_uppercase()))
//! }).await
//! # }
//! ```

mod code;
mod pathway;
mod remote;

pub use code::{FourBytes, ReplyCode};
pub use pathway::{Class, PathwayMessage};
pub use remote::{RECEIVE_TYPE, RemoteMessage, RemoteReply};

/// The bytes of a fixed-width field without the spaces or NULs that pad it.
pub fn unpadded(field: &[u8]) -> &[u8] {
    // A C string ends at its NUL, and what follows is whatever the buffer held before.
    field.split(|byte| *byte == 0).next().unwrap_or(field).trim_ascii()
}
