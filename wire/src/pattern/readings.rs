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

const PUNCTUATION: [char; 3] = ['.', ',', ';'];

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

    /// The pattern with a read type in its proper case, a word with a star in it as a wildcard, and no punctuation at
    /// its end.
    fn tidied(&self) -> Self {
        let kind = read_type(self.kind.trim_end_matches(PUNCTUATION));
        // The other types' identifiers are the application's own, in which `a` and `a.` may well be two things.
        let is_prose = kind.is_some();
        let kind = kind.unwrap_or(if self.kind.contains('*') { ANY } else { &self.kind });
        let tidy = |text: &str, is_last: bool| {
            let rest = text.trim_end_matches(PUNCTUATION);
            let text = if is_last && (is_prose || rest.is_empty() || rest.ends_with(' ')) { rest } else { text };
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
        if &*self.kind != "object" {
            return readings;
        }
        match identifier[..] {
            // The words of a `key`.
            [] | [ANY, ANY, _] | [ANY, ANY, _, _] => {
                let object = [2, 3].map(|place| identifier.get(place).copied().unwrap_or(ANY));
                if requester.is_empty() {
                    readings.extend(read_type(object[0]).map(|kind| Self::new(kind, object[1], "")));
                    readings
                        .extend(read_type(object[0]).filter(|it| *it == "object").map(|_| Self::from_key(object[1])));
                } else if !identifier.is_empty() || !requester.contains(&ANY) {
                    readings.extend(readings_of_key(&[&object, &requester[..]].concat()));
                }
            }
            [ANY, ..] => {}
            _ if identifier.len() == OBJECT_WORDS => {}
            // A key in the place of an identifier.
            [_] | [_, _] => readings.push(Self::new("object", &format!("* * {}", self.identifier), &self.requester)),
            _ => {
                readings.push(Self::from_key(&self.identifier));
                readings.extend(readings_of_key(&identifier).into_iter().filter(|reading| reading.kind == self.kind));
            }
        }
        readings
    }
}

fn read_type(word: &str) -> Option<&'static str> {
    READ_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(word))
}

/// The other readings of a `key` of three or more words.
fn readings_of_key(words: &[&str]) -> Vec<Pattern> {
    let split = |kind: &str, prefix: &str, words: &[&str], at: usize| {
        let (identifier, requester) = words.split_at(at.min(words.len()));
        Pattern::new(kind, &format!("{prefix}{}", identifier.join(" ")), &requester.join(" "))
    };
    // An instance with spaces in it, followed by as much as could be a requester.
    let plain_words = words.iter().take_while(|word| **word != ANY).count();
    let before_requester = words.len().saturating_sub(REQUESTER_WORDS);
    let ends = before_requester.max(3)..=plain_words;
    let mut readings: Vec<Pattern> = ends.map(|end| split("object", "* * ", words, end)).collect();
    // The request's own identifier, with or without its deployment or its type in front, and its requester behind.
    readings.push(split(ANY, "", words, words.len()));
    readings.push(split("object", "", words, before_requester.max(OBJECT_WORDS)));
    readings.push(split("object", "* ", words, before_requester.max(OBJECT_WORDS - 1)));
    match words {
        [kind, rest @ ..] if read_type(kind) == Some("object") => {
            readings.extend([rest.len(), OBJECT_WORDS].map(|end| split("object", "", rest, end)));
            readings.push(Pattern::from_key(&rest.join(" ")));
        }
        [kind, rest @ ..] if read_type(kind).is_some() || (*kind != ANY && rest.first() != Some(&ANY)) => {
            readings.push(split(read_type(kind).unwrap_or(kind), "", rest, rest.len()));
        }
        _ => {}
    }
    // The last word of a requester, without the others.
    if let [module, instance, login] = words {
        readings.push(Pattern::from_key(&format!("{module} {instance} * * * {login}")));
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
            ("Forum 7,", "object", "vic moeps Forum 7", ""),
            ("Forum 7 ...", "object", "vic moeps Forum 7", ""),
            ("* * Forum 7", "object", "vic moeps Forum 7", ANN),
            ("* moeps Forum 7", "object", "vic moeps Forum 7", ANN),
            ("object * * Forum 7", "object", "vic moeps Forum 7", ANN),
            ("object Forum 7", "object", "vic moeps Forum 7", ANN),
            ("object Forum", "object", "vic moeps Forum 7", ANN),
            ("moeps Forum 7", "object", "vic moeps Forum 7", ANN),
            ("Forum 7 ann", "object", "vic moeps Forum 7", ANN),
            ("vic moeps Wiki Main Page vic acme staff ann", "object", "vic moeps Wiki Main Page", ANN),
            ("acl vic", "ACL", "vic moeps", ""),
            ("ACL", "ACL", "vic moeps", ""),
            ("Product 1*", "object", "vic moeps Product 17", ""),
        ] {
            assert!(cleans(&Pattern::from_key(key), kind, identifier, requester), "{key}");
        }
        assert!(cleans(&Pattern::new("acl", "vic moeps", ""), "ACL", "vic moeps", ""));
        assert!(cleans(&Pattern::new("acl", "vic moeps", ""), "acl", "vic moeps", ""));
        assert!(cleans(&Pattern::new("object.", "vic moeps", ""), "object", "vic moeps Forum 7", ""));
        for words in ["Forum 7", "moeps Forum 7", "Forum 7 vic acme staff ann", "vic moeps Forum 7 vic acme staff ann"]
        {
            assert!(cleans(&Pattern::new("object", words, ""), "object", "vic moeps Forum 7", ANN), "{words}");
        }
        assert!(cleans(&Pattern::new("object", "Wiki Main Page", ""), "object", "vic moeps Wiki Main Page", ""));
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
        for key in [
            "Forum 7 snc * * ann",
            "Forum * snc",
            "vic moeps Forum 7",
            "Forum 7* .",
            "* 8 snc",
            "* * kth",
            "Forum * ann",
        ] {
            assert!(!cleans(&Pattern::from_key(key), "object", "vic moeps Wiki 7", "snc a b ann"), "{key}");
        }
        assert!(!cleans(&Pattern::new("object", "vic moeps ann", ""), "user", "vic moeps ann", ""));
        for words in ["vic moeps Forum", "vic acme Wiki", "vic * Forum", "vic moeps Wiki 7 b", "kth * * * x"] {
            assert!(
                !cleans(&Pattern::new("object", words, ""), "object", "vic moeps Wiki 7", "snc a b ann"),
                "{words}"
            );
        }
    }
}
