//! A response's tags, and those that it invalidates (RFC 9875).
//!
//! The RFC says to ignore a header that is not a list of quoted strings. A forgotten quotation mark would then leave
//! old pages in the cache, so here bare words count too.

use hyper::header::HeaderMap;

use super::syntax::{members, split, unquote};

/// The tags in `Cache-Groups` and `Surrogate-Key`.
pub fn tags(response: &HeaderMap) -> Vec<Vec<u8>> {
    let keys = response.get_all("surrogate-key").into_iter().flat_map(|line| words(line.as_bytes()));
    distinct(groups(response, "cache-groups").chain(keys))
}

/// The tags in `Cache-Group-Invalidation`.
pub fn invalidated(response: &HeaderMap) -> Vec<Vec<u8>> {
    distinct(groups(response, "cache-group-invalidation"))
}

fn groups(response: &HeaderMap, name: &'static str) -> impl Iterator<Item = Vec<u8>> {
    // What follows a semicolon is a parameter, and none has a meaning.
    let items = members(response, name).filter_map(|member| split(member, b';').next());
    // With a quotation mark that is missing or misplaced, the commas after it have not been split at.
    let loose_words = |piece: &[u8]| piece.split(|byte| b"\",".contains(byte)).flat_map(words).collect();
    let pieces = items.flat_map(|item| split(item, b' ')).flat_map(|item| split(item, b'\t'));
    pieces.flat_map(move |piece| unquote(piece).map_or_else(|| loose_words(piece), |tag| vec![tag]))
}

fn words(text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(<[u8]>::to_vec)
}

fn distinct(tags: impl Iterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
    let mut tags: Vec<_> = tags.collect();
    tags.sort();
    tags.dedup();
    tags
}
