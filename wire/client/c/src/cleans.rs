//! Cleans, and announcing them.

use std::cell::Cell;
use std::ffi::{c_int, c_long};

use imip_client::blocking::Announcement;
use imip_client::{Clean, Cleaned, Error, Pattern};

use crate::boundary::{Out, Text, duration, wrong};
use crate::handle::{Handle, PerProcess};
use crate::message::Message;
use crate::objects::{client_of, given, status};

thread_local! {
    static LAST_DROPPED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Runs a clean, and keeps its count for `imip_last_dropped`.
fn counted(clean: impl FnOnce() -> Result<Cleaned, Error>) -> c_int {
    LAST_DROPPED.set(None);
    status(|| clean().map(|cleaned| LAST_DROPPED.set(cleaned.dropped)))
}

#[unsafe(no_mangle)]
extern "C" fn imip_last_dropped() -> c_long {
    LAST_DROPPED.get().map_or(-1, |dropped| dropped.try_into().unwrap_or(c_long::MAX))
}

#[unsafe(no_mangle)]
extern "C" fn imip_clean_key(client: Option<&Handle>, key: Text<'_>) -> c_int {
    counted(|| match key.as_str()?.trim() {
        "" => Err(wrong("a clean's key needs at least one word; the type * cleans everything").into()),
        key => client_of(client)?.clean_with(Pattern::from_key(key)),
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_clean(client: Option<&Handle>, kind: Text<'_>, identifier: Text<'_>, requester: Text<'_>) -> c_int {
    counted(|| client_of(client)?.clean_with(Pattern::new(kind.as_str()?, identifier.as_str()?, requester.as_str()?)))
}

#[unsafe(no_mangle)]
extern "C" fn imip_clean_request(client: Option<&Handle>, request: Option<&Message>) -> c_int {
    counted(|| client_of(client)?.clean_with(given(request, "request")?.to_clean()?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn imip_clean_tags(client: Option<&Handle>, tags: *const Text<'_>, count: usize) -> c_int {
    counted(|| {
        given((count == 0 || !tags.is_null()).then_some(()), "array of tags")?;
        // SAFETY: the header asks for `count` strings.
        let tags = (0..count).map(|index| unsafe { tags.add(index).read() }.as_bytes());
        client_of(client)?.clean_with(Clean::tags(tags))
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_announce_clean(
    client: Option<&Handle>,
    what: Option<&Message>,
    seconds: f64,
    announcement: Out<Option<Box<PerProcess<Announcement>>>>,
) -> c_int {
    announcement.set(None);
    status(|| {
        given(announcement.is_wanted().then_some(()), "place for the announcement")?;
        let clean = given(what, "message")?.to_clean()?;
        let clean = if seconds > 0.0 { clean.with_commit_timeout(duration(seconds)) } else { clean };
        announcement.set(Some(Box::new(PerProcess::new(client_of(client)?.announce_clean(clean)?))));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn imip_finish_clean(announcement: Option<Box<PerProcess<Announcement>>>) -> c_int {
    counted(|| given(announcement, "announcement")?.into_inner()?.clean())
}
