//! `imipctl flush`: sends a clean, through a mux or a hub, and succeeds only if it is confirmed.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use clap::Args;
use imip_client::{Clean, Error, Options, cache, word};
use imip_wire::control::Cleaned;
use imip_wire::{Pattern, Typed};

use super::target::{self, HubTarget};
use crate::exit::{Stop, one_line, print};
use crate::settings::value;

#[derive(Args, Debug)]
pub(super) struct FlushArgs {
    /// The key: MODULE INSTANCE and then the requester's words, where '*' is any one word. With none, everything
    #[arg(value_name = "WORD", value_parser = value::words, allow_negative_numbers = true)]
    words: Vec<String>,
    /// Clean requests of this type; the words are then the start of their identifier
    #[arg(long = "type", value_name = "TYPE", value_parser = value::word)]
    kind: Option<String>,
    /// With --type: only what was asked for this requester
    #[arg(long, value_name = "WORDS", requires = "kind", value_parser = value::words)]
    requester: Option<String>,
    /// Only what carries this tag; may be repeated, for what carries any of them
    #[arg(long, value_name = "WORD", value_parser = tag)]
    tag: Vec<String>,
    /// How long to wait for the confirmation
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = value::timeout)]
    timeout: Duration,
}

/// Something else that a person at a shell may have meant, and the reason to think so.
type Guess = (Pattern, &'static str);

fn tag(text: &str) -> Result<String, &'static str> {
    match text {
        "" => Err("name a tag; without --tag, flush cleans whatever its words match"),
        _ if text.contains('*') => Err("tags have no wildcards; name each tag, and write a real star as %2A"),
        _ => Ok(text.to_owned()),
    }
}

impl FlushArgs {
    pub(super) async fn through_mux(&self, socket: &Path) -> Result<(), Stop> {
        let client = target::connect(Options::new(socket), self.timeout).await?;
        self.run(async |pattern| match client.clean_with(Clean::from(pattern).with_timeout(self.timeout)).await {
            Ok(cleaned) => Ok(Cleaned { unreached: Vec::new(), dropped: cleaned.dropped }),
            Err(Error::Unconfirmed { unreached }) if !unreached.is_empty() => Ok(Cleaned { unreached, dropped: None }),
            Err(error) => Err(Stop::failed(error)),
        })
        .await
    }

    pub(super) async fn through_hub(&self, hub: &HubTarget) -> Result<(), Stop> {
        self.run(async |pattern| {
            Cleaned::from_message(&hub.call(pattern.to_message(), self.timeout).await?).map_err(Stop::failed)
        })
        .await
    }

    async fn run(&self, clean: impl AsyncFn(Pattern) -> Result<Cleaned, Stop>) -> Result<(), Stop> {
        let (typed, [by_star, by_tag]) = (self.pattern(&self.words), self.guesses());
        // A guess may be the only pattern that matches, so it is sent even if the others are not confirmed.
        let clean_guess = async |guess: &Option<Guess>| Some(clean(guess.as_ref()?.0.clone()).await);
        let outcomes = tokio::join!(clean(typed.clone()), clean_guess(&by_star), clean_guess(&by_tag));
        let mut dropped = Some(0);
        for cleaned in [Some(outcomes.0), outcomes.1, outcomes.2].into_iter().flatten() {
            let cleaned = cleaned?;
            if !cleaned.unreached.is_empty() {
                return Err(Stop::Failed(format!(
                    "not confirmed: {} may still serve old copies. The clean is kept and runs again when a missing hub \
                     is back; for one that is gone for good, run imipctl forget",
                    cleaned.unreached.join(", ")
                )));
            }
            dropped = dropped.zip(cleaned.dropped).map(|(sum, more)| sum + more);
        }
        print(self.report(&typed, [by_star, by_tag].into_iter().flatten(), dropped))
    }

    fn pattern(&self, words: &[String]) -> Pattern {
        let words = words.join(" ");
        let pattern = match &self.kind {
            Some(kind) => Pattern::new(kind, &words, self.requester.as_deref().unwrap_or_default()),
            None if words.is_empty() => Pattern::everything(),
            None => Pattern::from_key(&words),
        };
        // A tag may be typed as a client was given it, or as it stands in a header.
        let as_typed = self.tag.iter().filter(|tag| value::word(tag).is_ok()).cloned();
        pattern.with_tag_words(self.tag.iter().map(word).chain(as_typed))
    }

    fn guesses(&self) -> [Option<Guess>; 2] {
        let unexpanded = unexpanded(&self.words, &visible_names(Path::new(".")));
        let by_star = unexpanded.map(|words| (self.pattern(&words), "the shell may have expanded a star; write '*'"));
        let by_tag = self.implied_tag().map(|(tag, reason)| (Pattern::everything().with_tag_words([tag]), reason));
        [by_star, by_tag]
    }

    /// The tag of the entry or the page that the words name, if they look like such a name.
    fn implied_tag(&self) -> Option<(String, &'static str)> {
        let words: Vec<&str> = self.kind.iter().chain(&self.words).map(String::as_str).collect();
        match words[..] {
            _ if !self.tag.is_empty() || words.contains(&"*") => None,
            ["cache", _, namespace, ref key @ ..] if !key.is_empty() => {
                Some((cache::own_tag(namespace, &key.join(" ")), "the words name a key of a Cache"))
            }
            [name] if self.kind.is_none() && name.contains(':') => Some(match imip_proxy::url_tag(name) {
                Some(tag) => (word(tag), "the word is a URL"),
                None => (word(name), "the word looks like a tag; write --tag"),
            }),
            _ => None,
        }
    }

    fn report(&self, typed: &Pattern, guesses: impl Iterator<Item = Guess>, dropped: Option<u64>) -> String {
        let mut report = format!("cleaned {}, in every cache", describe(typed));
        report += &match dropped {
            Some(1) => "; dropped 1 copy\n".to_owned(),
            Some(count) => format!("; dropped {count} copies\n"),
            None => "\n".to_owned(),
        };
        for reading in &typed.readings()[1..] {
            report += &format!("  also read as {}\n", describe(reading));
        }
        for (pattern, reason) in guesses {
            report += &format!("  also {}, since {reason}\n", describe(&pattern));
        }
        if dropped == Some(0) && *typed != Pattern::everything() {
            let form = match self.kind {
                _ if !self.tag.is_empty() => "tags are compared whole",
                Some(_) => "the words are the start of the identifier, from its deployment on",
                None => "the words are an object's MODULE INSTANCE, and the rest needs --type or --tag",
            };
            report += &format!(
                "No cache had a match. If one should have: {form}, and case counts. imipctl inspect shows what is cached.\n"
            );
        }
        report
    }
}

fn describe(pattern: &Pattern) -> String {
    let everything = Pattern::everything();
    match pattern.to_string().strip_prefix("* tagged ") {
        _ if *pattern == everything => "everything".to_owned(),
        Some(tags) => one_line(&format!("everything tagged {tags}")),
        None => one_line(&pattern.to_string()),
    }
}

/// The names that a shell would put in the place of `*` in this folder.
fn visible_names(folder: &Path) -> BTreeSet<String> {
    let names = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let names = names.map(|name| name.to_string_lossy().into_owned()).filter(|name| !name.starts_with('.'));
    names.filter_map(|name| value::words(&name).ok()).collect()
}

/// The words with a star for each run of them that is exactly these `names`, if there is such a run.
fn unexpanded(words: &[String], names: &BTreeSet<String>) -> Option<Vec<String>> {
    let (mut restored, mut rest) = (Vec::new(), words);
    while let Some((first, others)) = rest.split_first() {
        let is_listing =
            |run: &[String]| names.contains(first) && run.iter().collect::<BTreeSet<_>>().into_iter().eq(names);
        let (word, after) = match rest.split_at_checked(names.len()).filter(|(run, _)| is_listing(run)) {
            Some((_, after)) => ("*".to_owned(), after),
            None => (first.clone(), others),
        };
        restored.push(word);
        rest = after;
    }
    (restored != words).then_some(restored)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_listing_of_the_folder_is_taken_for_a_star() {
        let restore = |words: &str, names: &str| {
            let words: Vec<String> = words.split(' ').map(Into::into).collect();
            unexpanded(&words, &names.split_terminator(' ').map(Into::into).collect()).map(|words| words.join(" "))
        };
        assert_eq!(restore("Board 7 b A b A ann", "A b").as_deref(), Some("Board 7 * * ann"));
        assert_eq!(
            [restore("Board A", "A b"), restore("Board b b", "A b"), restore("Board 7", "")],
            [None, None, None]
        );
    }
}
