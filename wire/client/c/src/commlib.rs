//! commlib's calls, which make the whole process one commproc.

use std::ffi::{CStr, c_char, c_int, c_uint, c_ulong, c_ushort};
use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use imip_client::blocking::Client;
use imip_client::commd::{self, Acks, Address, BlockingCommproc, Trace};
use imip_client::{Code, Error, Failure, Options};

use crate::boundary::{Buffer, Out, Text, copy_bytes, set_last_error};

const MAXCOMPONENTLEN: usize = 65;
const MAXHOSTLEN: usize = 130;

const CL_P_RESERVED_PORT: c_int = 1;
const CL_P_COMMDHOST: c_int = 2;
const CL_P_TIMEOUT: c_int = 3;
const CL_P_TIMEOUT_SRCV: c_int = 4;

const O_KILL: c_ushort = 1;
const O_TRACE: c_ushort = 2;
const O_DUMP: c_ushort = 3;

/// The header's `CL_` values, in its order.
#[derive(Clone, Copy)]
enum Status {
    Range = 1,
    Connect,
    RemoteCommd,
    NotEnrolled,
    IdInUse,
    UnknownReceiver,
    UnknownHost,
    MailboxFull,
    TooLarge,
    NoMessage,
    Timeout,
    Lost,
    Perm,
    Malloc,
}

/// Each at the index of its value.
const MEANINGS: [&CStr; 15] = [
    c"no error",
    c"an argument is wrong",
    c"cannot reach the mux; start mi_mux, and set IMIP_SOCKET to its socket",
    c"COMMD_HOST or CL_P_COMMDHOST names another host, but every host has its own mux; unset it",
    c"not enrolled; call enroll first",
    c"this name and id are enrolled already; use another id, or 0 for any",
    c"the receiver is not enrolled",
    c"the host is unknown; imipctl topology lists those that are connected",
    c"the receiver's mailbox or the sender's buffer is full; send again later",
    c"the message is over the size limit",
    c"there is no message",
    c"timed out; nothing was sent or received",
    c"the message may or may not have been taken",
    c"only root and the mux's own user may do this",
    c"out of memory",
];

/// A failed call: its return value, and its cause for `imip_last_error`.
struct Fault(Status, String);

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        Self(status, MEANINGS[status as usize].to_string_lossy().into_owned())
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let status = match error.code() {
            None if matches!(error, Error::Closed) => Status::Lost,
            None => Status::Connect,
            Some(Code::MALFORMED) => Status::Range,
            Some(Code::TOO_LARGE) => Status::TooLarge,
            Some(Code::NO_DESTINATION) => Status::UnknownHost,
            Some(Code::TIMED_OUT | Code::NO_HUB | commd::WITHDRAWN) => Status::Timeout,
            Some(Code::FORBIDDEN) => Status::Perm,
            Some(Code::OVERLOADED | commd::MAILBOX_FULL) => Status::MailboxFull,
            Some(commd::UNKNOWN_RECEIVER) => Status::UnknownReceiver,
            Some(commd::NOT_ENROLLED) => Status::NotEnrolled,
            Some(commd::ID_IN_USE) => Status::IdInUse,
            Some(_) => Status::Lost,
        };
        Self(status, error.to_string())
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Error::from(failure).into()
    }
}

fn status(call: impl FnOnce() -> Result<(), Fault>) -> c_int {
    let Err(Fault(status, cause)) = call() else { return 0 };
    set_last_error(cause);
    status as c_int
}

fn out_of_range(cause: &str) -> Fault {
    Fault(Status::Range, cause.to_owned())
}

struct Library {
    /// The process that the connection belongs to.
    pid: u32,
    client: Option<Client>,
    commproc: Option<Arc<BlockingCommproc>>,
    commd_host: Option<String>,
    timeout: Duration,
    receive_timeout: Duration,
}

static LIBRARY: Mutex<Library> = Mutex::new(Library {
    pid: 0,
    client: None,
    commproc: None,
    commd_host: None,
    timeout: commd::DEFAULT_TIMEOUT,
    receive_timeout: Duration::from_secs(600),
});

/// It is not held while a call waits for another commproc, so one thread can send while another receives.
fn library() -> MutexGuard<'static, Library> {
    let mut library = LIBRARY.lock().unwrap_or_else(PoisonError::into_inner);
    if std::mem::replace(&mut library.pid, std::process::id()) != library.pid {
        // After a fork these are the parent's, and dropping them would disturb it.
        std::mem::forget((library.client.take(), library.commproc.take()));
    }
    library
}

impl Library {
    fn client(&mut self) -> Result<Client, Fault> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        let client = Client::from_env()?;
        let from_variable = || std::env::var_os(commd::HOST_VARIABLE).map(|host| host.to_string_lossy().into_owned());
        if let Some(host) = self.commd_host.clone().or_else(from_variable) {
            check_own_host(&client, &host)?;
        }
        Ok(self.client.insert(client).clone())
    }

    fn commproc(&self) -> Result<Arc<BlockingCommproc>, Fault> {
        self.commproc.clone().ok_or_else(|| Status::NotEnrolled.into())
    }

    fn leave(&mut self) -> Result<(), Fault> {
        // If another thread is in a call, the commproc leaves when that ends.
        let commproc = Arc::into_inner(self.commproc.take().ok_or(Status::NotEnrolled)?);
        Ok(commproc.map_or(Ok(()), BlockingCommproc::leave)?)
    }
}

fn check_own_host(client: &Client, host: &str) -> Result<(), Fault> {
    client.block_on(commd::check_own_host(client.as_async(), host)).map_err(|error| match error.code() {
        Some(Code::FORBIDDEN) => Fault(Status::RemoteCommd, error.to_string()),
        _ => error.into(),
    })
}

pub(crate) fn cl_errstr(n: c_int) -> *const c_char {
    usize::try_from(n).ok().and_then(|index| MEANINGS.get(index)).unwrap_or(&c"not a commlib error").as_ptr()
}

pub(crate) fn set_commlib_param(param: c_int, intval: c_int, strval: Text<'_>) -> c_int {
    status(|| {
        let mut library = library();
        let timeout = || match u64::try_from(intval) {
            Ok(0) => Ok(Duration::MAX),
            Ok(seconds) => Ok(Duration::from_secs(seconds)),
            Err(_) => Err(out_of_range("a timeout is a number of seconds, or 0 for no limit")),
        };
        match param {
            CL_P_RESERVED_PORT => {}
            CL_P_TIMEOUT => library.timeout = timeout()?,
            CL_P_TIMEOUT_SRCV => library.receive_timeout = timeout()?,
            CL_P_COMMDHOST => {
                // With no mux to ask yet, the check is left to the first call that connects.
                let host = library.commd_host.insert(strval.as_str()?.to_owned()).clone();
                if let Some(client) = library.client.clone().or_else(|| Client::from_env().ok()) {
                    check_own_host(&client, &host)?;
                }
            }
            _ => return Err(out_of_range("there is no such parameter; commlib.h lists them")),
        }
        Ok(())
    })
}

pub(crate) fn enroll(name: Text<'_>, id: Option<&mut c_ushort>) -> c_int {
    status(|| {
        let (mut library, name, wanted) = (library(), name.as_str()?, id.as_deref().copied().unwrap_or(0));
        let is_same = |own: &Address| own.name == name && [0, own.id].contains(&wanted);
        match &library.commproc {
            Some(commproc) if is_same(commproc.address()) => commproc.renew()?,
            earlier => {
                if earlier.is_some() {
                    library.leave()?;
                }
                library.commproc = Some(Arc::new(BlockingCommproc::enroll(&library.client()?, name, wanted)?));
            }
        }
        if let Some(id) = id {
            *id = library.commproc()?.address().id;
        }
        Ok(())
    })
}

pub(crate) fn leave() -> c_int {
    status(|| {
        let mut library = library();
        let left = library.leave();
        // This also ends the calls that other threads are waiting in.
        library.client.take().inspect(Client::close);
        left
    })
}

pub(crate) unsafe fn send_message(
    synchron: c_int,
    tocomproc: Text<'_>,
    toid: c_int,
    tohost: Text<'_>,
    buffer: *const u8,
    buflen: c_int,
    mid: Out<c_ulong>,
) -> c_int {
    mid.set(0);
    status(|| {
        let id = toid.try_into().map_err(|_| out_of_range("an id lies between 0 and 65535"))?;
        let length = usize::try_from(buflen).ok().filter(|length| *length == 0 || !buffer.is_null());
        let length = length.ok_or_else(|| out_of_range("buflen is negative, or the buffer is NULL"))?;
        // SAFETY: the header asks for `buflen` bytes.
        let body = unsafe { copy_bytes(buffer, length) };
        let (to, commproc) = (Address::new(tohost.as_str()?, tocomproc.as_str()?, id), library().commproc()?);
        let timeout = library().timeout;
        let sent = if synchron != 0 { commproc.send(&to, body, timeout).map(|()| 0) } else { commproc.post(&to, body) };
        match sent {
            Ok(number) => mid.set(number as c_ulong),
            // The mux itself gave no answer, so unlike other timeouts this one promises nothing.
            Err(error) if error.code() == Some(Code::TIMED_OUT) => return Err(Fault(Status::Lost, error.to_string())),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    })
}

pub(crate) unsafe fn receive_message(
    fromcommproc: Buffer,
    fromid: Option<&mut c_ushort>,
    fromhost: Buffer,
    buffer: Out<*mut u8>,
    buflen: Out<c_ulong>,
    synchron: c_int,
) -> c_int {
    buffer.set(std::ptr::null_mut());
    buflen.set(0);
    status(|| {
        if !buffer.is_wanted() {
            return Err(out_of_range("there is no place for the message: buffer is NULL"));
        }
        let from = Address::new(fromhost.read()?, fromcommproc.read()?, fromid.as_deref().copied().unwrap_or(0));
        let (wait, nothing) = match synchron {
            0 => (Duration::ZERO, Status::NoMessage),
            _ => (library().receive_timeout, Status::Timeout),
        };
        let commproc = library().commproc()?;
        let letter = commproc.receive(&from, wait)?.ok_or(nothing)?;
        // SAFETY: `calloc` gives null or one byte more than is copied, and the header asks for buffers of these sizes.
        unsafe {
            let copy = std::ptr::NonNull::new(libc::calloc(letter.body.len() + 1, 1)).ok_or(Status::Malloc)?;
            copy.cast::<u8>().as_ptr().copy_from_nonoverlapping(letter.body.as_ptr(), letter.body.len());
            buffer.set(copy.cast().as_ptr());
            fromcommproc.write(&letter.sender.name, MAXCOMPONENTLEN);
            fromhost.write(&letter.sender.host, MAXHOSTLEN);
        }
        buflen.set(letter.body.len() as c_ulong);
        if let Some(fromid) = fromid {
            *fromid = letter.sender.id;
        }
        Ok(())
    })
}

pub(crate) fn last_ack_message(mid: Out<c_ulong>) -> c_int {
    mid.set(0);
    status(|| {
        let commproc = library().commproc()?;
        let (number, outcome) = match commproc.acks(Duration::ZERO)? {
            Acks::Progress { last, .. } => (last, Ok(())),
            Acks::Failed { mid, failure } => (mid, Err(failure.into())),
        };
        mid.set(number.unwrap_or(0) as c_ulong);
        outcome
    })
}

pub(crate) fn ask_commproc(host: Text<'_>, commprocname: Text<'_>, commprocid: c_ushort) -> c_uint {
    let status = status(|| {
        let (address, client) = (Address::new(host.as_str()?, commprocname.as_str()?, commprocid), library().client()?);
        let timeout = library().timeout;
        match client.block_on(commd::is_enrolled(client.as_async(), &address, timeout))? {
            true => Ok(()),
            false => Err(Status::UnknownReceiver.into()),
        }
    });
    status.cast_unsigned()
}

pub(crate) unsafe fn getuniquehostname(hostin: Buffer, hostout: Buffer, refresh_aliases: c_int) -> c_int {
    status(|| {
        // The two may be the same buffer.
        let (host, client) = (hostin.read()?, library().client()?);
        let timeout = library().timeout;
        let name = client.block_on(commd::unique_hostname(client.as_async(), &host, refresh_aliases != 0, timeout))?;
        // SAFETY: the header asks for a buffer of this size.
        unsafe { hostout.write(&name.to_string(), MAXHOSTLEN) };
        Ok(())
    })
}

pub(crate) fn cntl(cntl_operation: c_ushort, arg: c_ulong) -> c_int {
    status(|| {
        let client = library().client()?;
        client.block_on(async {
            match cntl_operation {
                O_KILL => commd::kill(client.as_async()).await?,
                O_DUMP => print(&commd::dump(client.as_async()).await?)?,
                O_TRACE => {
                    let mut trace = Trace::start(&Options::from_env()?, if arg < 2 { 1 } else { 2 }).await?;
                    while let Some(line) = trace.next().await {
                        print(&(line + "\n"))?;
                    }
                }
                _ => return Err(out_of_range("there is no such operation; commlib.h lists them")),
            }
            Ok(())
        })
    })
}

fn print(text: &str) -> Result<(), Fault> {
    let mut out = io::stdout().lock();
    let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
    written.map_err(|error| out_of_range(&format!("cannot write to standard output: {error}")))
}
