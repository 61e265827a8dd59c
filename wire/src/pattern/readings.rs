//! What else the sender of a clean may have meant.
//!
//! A clean that matches nothing is confirmed like any other, and the old object is then served on. Cleaning too much is
//! always safe, so a pattern that could be a slip is run in each sensible reading, beside the literal one.

use super::{ANY, Pattern};
use crate::READ_TYPES;

/// A requester is `DEPLOYMENT CUSTOMER GROUP LOGIN`.
const REQUESTER_WORDS: usize = 4;
/// An object's identifier is `DEPLOYMENT CUSTOMER MODULE INSTANCE`.
const OBJECT_WORDS: usize = 4;

impl Pattern {
    /// The pattern itself, and then each other sensible reading of it. There are 32 at most.
    pub fn readings(&self) -> Vec<Self> {
        let mut readings = vec![self.clone()];
        for spelling in [self.clone(), self.tidied()] {
            let others = spelling.other_readings().into_iter().map(|other| Self { tags: self.tags.clone(), ..other });
            for reading in [spelling].into_iter().chain(others) {
                if !readings.contains(&reading) {
                    readings.push(reading);
                }
            }
        }
        readings
    }

    /// The pattern with a read type in its proper case, a word with a star in it as a wildcard, and no full stop.
    fn tidied(&self) -> Self {
        let kind = READ_TYPES.into_iter().find(|kind| kind.eq_ignore_ascii_case(&self.kind));
        // The other types' identifiers are the application's own, in which `a` and `a.` may well be two things.
        let is_prose = kind.is_some();
        let kind = kind.unwrap_or(if self.kind.contains('*') { ANY } else { &self.kind });
        let tidy = |text: &str, is_last: bool| {
            let text = match text.strip_suffix('.').filter(|_| is_last) {
                Some(rest) if is_prose || rest.is_empty() || rest.ends_with(' ') => rest,
                _ => text,
            };
            let words = text.split_ascii_whitespace().map(|word| if word.contains('*') { ANY } else { word });
            words.collect::<Vec<_>>().join(" ")
        };
        let (identifier, requester) = (tidy(&self.identifier, self.requester.is_empty()), tidy(&self.requester, true));
        Self { tags: self.tags.clone(), ..Self::new(kind, &identifier, &requester) }
    }

    /// The readings in which the same words stand in other places.
    fn other_readings(&self) -> Vec<Self> {
        let identifier: Vec<&str> = self.identifier.split_ascii_whitespace().collect();
        let requester: Vec<&str> = self.requester.split_ascii_whitespace().collect();
        let mut readings = Vec::new();
        if requester.len() > REQUESTER_WORDS {
            // Too long for a requester: probably stars that a shell has expanded.
            readings.push(Self::new(&self.kind, &self.identifier, ""));
        }
        match (&*self.kind, &identifier[..]) {
            ("object", [ANY, ANY, module, instance @ ..])
                if *module != ANY && instance.len() < 2 && !requester.is_empty() =>
            {
                let object = [*module, instance.first().unwrap_or(&ANY)];
                readings.extend(readings_of_key(&[&object, &requester[..]].concat()));
            }
            // A key in the place of an identifier.
            ("object", [module, _] | [module]) if *module != ANY => {
                readings.push(Self::new("object", &format!("* * {}", self.identifier), &self.requester));
            }
            _ => {}
        }
        readings
    }
}

/// The other readings of a `key` of three or more words.
fn readings_of_key(words: &[&str]) -> Vec<Pattern> {
    let split = |kind: &str, prefix: &str, words: &[&str], at: usize| {
        let (identifier, requester) = words.split_at(at.min(words.len()));
        Pattern::new(kind, &format!("{prefix}{}", identifier.join(" ")), &requester.join(" "))
    };
    // An instance with spaces in it, followed by as much as could be a requester.
    let plain_words = words.iter().take_while(|word| **word != ANY).count();
    let ends = words.len().saturating_sub(REQUESTER_WORDS).max(3)..=plain_words;
    let mut readings: Vec<Pattern> = ends.map(|end| split("object", "* * ", words, end)).collect();
    // The request's own identifier, with or without its type in front and its requester behind.
    readings.extend([split(ANY, "", words, words.len()), split("object", "", words, OBJECT_WORDS)]);
    if let [kind, rest @ ..] = words
        && rest.first() != Some(&ANY)
    {
        let kind = READ_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(kind)).unwrap_or(kind);
        readings.push(split(kind, "", rest, rest.len()));
        readings.extend((kind == "object").then(|| split(kind, "", rest, OBJECT_WORDS)));
    }
    readings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Subject;

    fn cleans(pattern: &Pattern, kind: &str, identifier: &str, requester: &str) -> bool {
        let subject = Subject { kind, identifier, requester, answer: "" };
        pattern.readings().iter().any(|reading| reading.matches_subject(&subject))
    }

    #[test]
    fn each_slip_still_cleans_what_was_meant() {
        const ANN: &str = "vic acme staff ann";
        for (key, kind, identifier, requester) in [
            ("vic moeps Forum 7", "object", "vic moeps Forum 7", ANN),
            ("vic * Forum 7", "object", "vic moeps Forum 7", ""),
            ("vic moeps Forum 7 vic acme staff ann", "object", "vic moeps Forum 7", ANN),
            ("object vic moeps Forum 7", "object", "vic moeps Forum 7", ""),
            ("acl vic moeps", "ACL", "vic moeps", ""),
            ("vic moeps bert", "user", "vic moeps bert", ""),
            ("Wiki Main Page", "object", "vic moeps Wiki Main Page", ANN),
            ("Wiki The Main Page vic * * ann", "object", "vic moeps Wiki The Main Page", ANN),
            ("Forum 7 a b a b a b a b", "object", "vic moeps Forum 7", ANN),
            ("Forum 7 .", "object", "vic moeps Forum 7", ""),
            ("Forum 7 * * * * .", "object", "vic moeps Forum 7", ""),
            ("Forum 7.", "object", "vic moeps Forum 7", ""),
            ("Product 1*", "object", "vic moeps Product 17", ""),
        ] {
            assert!(cleans(&Pattern::from_key(key), kind, identifier, requester), "{key}");
        }
        assert!(cleans(&Pattern::new("acl", "vic moeps", ""), "ACL", "vic moeps", ""));
        assert!(cleans(&Pattern::new("acl", "vic moeps", ""), "acl", "vic moeps", ""));
        assert!(cleans(&Pattern::new("object", "Forum 7", ""), "object", "vic moeps Forum 7", ""));
    }

    #[test]
    fn an_ordinary_clean_has_one_reading_and_no_reading_reaches_an_unrelated_object() {
        for pattern in [
            Pattern::from_key("Forum 7 * * * *"),
            Pattern::from_key("* * snc * * ann"),
            Pattern::new("object", "vic moeps Forum 7", "snc a b c"),
            Pattern::new("view", "snc page a.", ""),
            Pattern::everything().with_tag_words(["a."]),
        ] {
            assert_eq!(pattern.readings(), [pattern]);
        }
        for key in ["Forum 7 snc * * ann", "Forum * snc", "vic moeps Forum 7", "Forum 7* ."] {
            assert!(!cleans(&Pattern::from_key(key), "object", "vic moeps Wiki 7", "snc a b ann"), "{key}");
        }
    }
}
