//! `imipctl flush`: sends a clean, through a mux or a hub, and succeeds only if it is confirmed.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use clap::Args;
use imip_client::{Clean, Error, Options, cache, word};
use imip_wire::control::Cleaned;
use imip_wire::{Pattern, Typed};

use super::slips::{respelt, unexpanded, visible_names};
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
        let (typed, files) = (self.pattern(&self.words), visible_names(Path::new(".")));
        let guesses = self.guesses(&files);
        let [by_star, by_spelling, by_tag] = &guesses;
        // A guess may be the only pattern that matches, so it is sent even if the others are not confirmed.
        let clean_guess = async |guess: &Option<Guess>| Some(clean(guess.as_ref()?.0.clone()).await);
        let outcomes =
            tokio::join!(clean(typed.clone()), clean_guess(by_star), clean_guess(by_spelling), clean_guess(by_tag));
        let mut dropped = Some(0);
        for cleaned in [Some(outcomes.0), outcomes.1, outcomes.2, outcomes.3].into_iter().flatten() {
            dropped = dropped.zip(confirmed(cleaned)?).map(|(sum, more)| sum + more);
        }
        // Two words are mostly a key, so this reading is tried only when that has matched nothing.
        let mut by_acl = self.acl().filter(|_| dropped == Some(0));
        if let Some(cleaned) = clean_guess(&by_acl).await {
            dropped = confirmed(cleaned)?;
            by_acl.take_if(|_| dropped == Some(0));
        }
        print(self.report(&typed, guesses.into_iter().chain([by_acl]).flatten(), dropped, &files))
    }

    fn pattern(&self, words: &[String]) -> Pattern {
        self.pattern_of(self.kind.as_deref(), words, self.requester.as_deref())
    }

    fn pattern_of(&self, kind: Option<&str>, words: &[String], requester: Option<&str>) -> Pattern {
        let words = words.join(" ");
        let pattern = match kind {
            Some(kind) => Pattern::new(kind, &words, requester.unwrap_or_default()),
            None if words.is_empty() => Pattern::everything(),
            None => Pattern::from_key(&words),
        };
        // A tag may be typed as a client was given it, or as it stands in a header.
        let as_typed = self.tag.iter().filter(|tag| value::word(tag).is_ok()).cloned();
        pattern.with_tag_words(self.tag.iter().map(word).chain(as_typed))
    }

    /// `files` are the names in the current folder.
    fn guesses(&self, files: &BTreeSet<String>) -> [Option<Guess>; 3] {
        let by_star = self.with_stars(files).map(|pattern| (pattern, "the shell may have expanded a star; write '*'"));
        let by_tag = self.implied_tag().map(|(tag, reason)| (Pattern::everything().with_tag_words([tag]), reason));
        // A tag and the key of a Cache may hold any character.
        let by_spelling = self.respelt().filter(|_| by_tag.is_none()).map(|it| (it, "that may be how it is spelt"));
        [by_star, by_spelling, by_tag]
    }

    /// The pattern with the stars that a shell may have expanded. A star after a flag leaves the first name there, and
    /// all the others among the words.
    fn with_stars(&self, files: &BTreeSet<String>) -> Option<Pattern> {
        let is_listing = |value: &&str| {
            files.contains(*value) && files.iter().all(|file| file == value || self.words.contains(file))
        };
        let (kind, requester) = (self.kind.as_deref(), self.requester.as_deref());
        if requester.filter(is_listing).is_some() {
            let words: Vec<_> = self.words.iter().take_while(|word| !files.contains(*word)).cloned().collect();
            return Some(self.pattern_of(kind, &words, None));
        }
        let words = unexpanded(&self.kind.iter().chain(&self.words).cloned().collect::<Vec<_>>(), files)?;
        let (kind, words) = words.split_at(usize::from(kind.is_some()));
        Some(self.pattern_of(kind.first().map(String::as_str), words, requester))
    }

    /// The pattern without slips in its words, and for any type if `--type` was given a list.
    fn respelt(&self) -> Option<Pattern> {
        let (kind, words) =
            (self.kind.as_deref().map(|it| if it.contains(',') { "*" } else { it }), respelt(&self.words));
        let pattern = self.pattern_of(kind, &words, self.requester.as_deref());
        (pattern != self.pattern(&self.words) && words.is_empty() == self.words.is_empty()).then_some(pattern)
    }

    /// The ACL whose identifier the words could be.
    fn acl(&self) -> Option<Guess> {
        let words = self.words.join(" ");
        let fits = self.kind.is_none() && words.split(' ').count() == 2 && !words.contains('*');
        fits.then(|| (self.pattern_of(Some("ACL"), &self.words, None), "the words are its identifier"))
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

    fn report(
        &self,
        typed: &Pattern,
        guesses: impl Iterator<Item = Guess>,
        dropped: Option<u64>,
        files: &BTreeSet<String>,
    ) -> String {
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
            if let Some(file) = self.words.iter().find(|word| files.contains(*word)) {
                report += &format!(
                    "{file} is also a file here. If the shell put it in the place of a star, quote the star.\n"
                );
            }
        }
        report
    }
}

/// How many copies a clean dropped, provided that it is confirmed.
fn confirmed(cleaned: Result<Cleaned, Stop>) -> Result<Option<u64>, Stop> {
    let cleaned = cleaned?;
    if !cleaned.unreached.is_empty() {
        return Err(Stop::Failed(format!(
            "not confirmed: {} may still serve old copies. The clean is kept and runs again when a missing hub \
             is back; for one that is gone for good, run imipctl forget",
            cleaned.unreached.join(", ")
        )));
    }
    Ok(cleaned.dropped)
}

fn describe(pattern: &Pattern) -> String {
    let everything = Pattern::everything();
    match pattern.to_string().strip_prefix("* tagged ") {
        _ if *pattern == everything => "everything".to_owned(),
        Some(tags) => one_line(&format!("everything tagged {tags}")),
        None => one_line(&pattern.to_string()),
    }
}
