//! The end of `imipctl trace --help`: how to read a trace.

use imip_wire::NotStored;

const LINES: &str = "\
Each message shows the time in UTC, its peer, its kind, two references and its fields:
  from mid 4711  request . 1 object \"vic moeps MiniForum 1004\"
  to   mid 4711  response 1 . ttl=60s +411 B (2 ms)

  mid 4711       an application's process, by its id
  . 1            this is question 1 on that link; its answer has 1 . instead
  ttl=60s        how long the answer may be cached
  cache_hit=     the node whose cache answered
  +411 B (2 ms)  the size of the body, and the time since the question
  get_or_fill    a read whose asker computes the value on a miss
  fill           it is a miss, and that asker's turn to compute
  busy           the receiver hands a request or a turn back
  cache_clean    a clean; cleaned confirms it, unless it names unreached hubs
  why=           why an answer was not stored, or a fetch not shared";

const NOT_SHARED: &str = "\
not_shared says why a request did not wait for an equal request's fetch:
  uncacheable    that answer, or a recent one, could not be cached
  after_clean    the request came after a clean had overtaken that fetch
  no_lease       the request came while the node had no lease
  slow_fetch     that fetch was too slow to wait for";

const EXAMPLES: &str = "\
Examples:
  imipctl --socket /run/imip/mux.sock trace MiniForum 1004
  imipctl --hub 127.0.0.1:2345 --identity ./admin trace --kind error --json";

pub(in crate::ctl) fn help() -> String {
    let reasons = NotStored::ALL.iter().map(|reason| format!("\n  {:<15}{}", reason.as_str(), reason.explain()));
    let reasons: String = reasons.collect();
    format!("{LINES}\n\nnot_stored says why an answer was not cached:{reasons}\n\n{NOT_SHARED}\n\n{EXAMPLES}")
}

#[cfg(test)]
mod tests {
    use imip_wire::NotShared;

    use super::*;

    #[test]
    fn every_reason_not_to_share_is_explained() {
        for reason in NotShared::ALL {
            assert!(NOT_SHARED.contains(&format!("\n  {reason} ")), "{reason}");
        }
    }
}
