//! Searches for a path that some patterns match and others do not, by running their automata side
//! by side on ever longer paths.

use std::collections::{HashSet, VecDeque};

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

use super::pattern::Pattern;

/// The work that all searches for one configuration may do, in steps of an automaton.
const MAX_STEPS: usize = 5_000_000;
/// Building an automaton costs about as much as this many steps.
const STEPS_TO_BUILD: usize = 500;

/// The work limit has been reached, or a pattern has too many states.
#[derive(Debug, PartialEq)]
pub(crate) struct GaveUp;

pub(crate) struct PathSearch {
    steps_left: usize,
}

impl Default for PathSearch {
    fn default() -> Self {
        Self { steps_left: MAX_STEPS }
    }
}

impl PathSearch {
    pub(crate) fn spend(&mut self, steps: usize) -> Result<(), GaveUp> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or(GaveUp)?;
        Ok(())
    }

    /// Returns the shortest path that begins with `start`, matches all of `wanted` and matches none
    /// of `unwanted`.
    pub(crate) fn find(
        &mut self,
        start: &str,
        wanted: &[&Pattern],
        unwanted: &[&Pattern],
    ) -> Result<Option<String>, GaveUp> {
        let patterns = || wanted.iter().chain(unwanted);
        self.spend(patterns().count() * STEPS_TO_BUILD)?;
        let mut automata =
            patterns().map(|it| Automaton::new(it)).collect::<Result<Vec<_>, _>>()?;
        // Letters come first, so that an example is easy to read.
        let ascii =
            (b'a'..=b'z').chain(b'!'..b'a').chain(b'{'..=b'~').filter(|it| !b"?#".contains(it));
        let others = patterns().flat_map(|it| it.as_str().bytes()).filter(|it| !it.is_ascii());
        // Of the bytes that no pattern tells apart, one is enough.
        let classes = |&byte: &u8| -> Vec<u8> {
            automata.iter().map(|it| it.dfa.byte_classes().get(byte)).collect()
        };
        let mut distinct = HashSet::new();
        let alphabet: Vec<u8> =
            ascii.chain(others).filter(|it| distinct.insert(classes(it))).collect();

        let first = automata.iter_mut().map(|it| it.after(start)).collect::<Result<Vec<_>, _>>()?;
        let mut seen = HashSet::from([first.clone()]);
        let mut queue = VecDeque::from([(start.as_bytes().to_vec(), first)]);
        while let Some((path, states)) = queue.pop_front() {
            let (of_wanted, of_unwanted) = states.split_at(wanted.len());
            if of_wanted.contains(&SearchState::Failed)
                || of_unwanted.contains(&SearchState::Matched)
            {
                continue;
            }
            if wanted.iter().all(|it| it.is_match(&path))
                && !unwanted.iter().any(|it| it.is_match(&path))
            {
                return Ok(Some(String::from_utf8_lossy(&path).into_owned()));
            }
            self.spend((alphabet.len() + path.len()) * automata.len())?;
            for &byte in &alphabet {
                let next =
                    automata.iter_mut().zip(&states).map(|(it, &state)| it.step(state, byte));
                let next = next.collect::<Result<Vec<_>, _>>()?;
                if seen.insert(next.clone()) {
                    queue.push_back(([&path[..], &[byte]].concat(), next));
                }
            }
        }
        Ok(None)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum SearchState {
    Open(LazyStateID),
    /// The pattern has matched, whatever follows.
    Matched,
    Failed,
}

struct Automaton {
    dfa: DFA,
    cache: Cache,
}

impl Automaton {
    fn new(pattern: &Pattern) -> Result<Self, GaveUp> {
        // Clearing a full cache would invalidate the states that the search keeps.
        let dfa = DFA::builder()
            .configure(DFA::config().minimum_cache_clear_count(Some(0)))
            .syntax(syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true))
            .thompson(thompson::Config::new().utf8(false))
            .build(pattern.as_str())
            .map_err(|_| GaveUp)?;
        Ok(Self { cache: dfa.create_cache(), dfa })
    }

    fn after(&mut self, text: &str) -> Result<SearchState, GaveUp> {
        let first =
            self.dfa.start_state(&mut self.cache, &start::Config::new()).map_err(|_| GaveUp)?;
        text.bytes().try_fold(SearchState::Open(first), |state, byte| self.step(state, byte))
    }

    fn step(&mut self, state: SearchState, byte: u8) -> Result<SearchState, GaveUp> {
        let SearchState::Open(id) = state else { return Ok(state) };
        Ok(match self.dfa.next_state(&mut self.cache, id, byte).map_err(|_| GaveUp)? {
            next if next.is_match() => SearchState::Matched,
            next if next.is_dead() => SearchState::Failed,
            next => SearchState::Open(next),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortest_path_is_found_or_shown_not_to_exist() {
        for (start, wanted, unwanted, path) in [
            ("/admin/", &[r"\.php$"][..], None, Some("/admin/.php")),
            ("/admin/", &["^/rooms/"], None, None),
            ("/", &[r"\.css$", r"\.env$"], None, None),
            ("/", &[r"^/a\d", "(?i)B$"], None, Some("/a0b")),
            ("/a/", &[r"\.php$"], Some("^/a/"), None),
            ("/a/", &[r"\.php$"], Some(r"^/a/\."), Some("/a/a.php")),
            ("/", &["^/é$"], None, Some("/é")),
            ("/", &[r"^/a\?b"], None, None),
        ] {
            let wanted: Vec<_> = wanted.iter().map(|it| Pattern::parse(it).unwrap()).collect();
            let unwanted = unwanted.map(|it| Pattern::parse(it).unwrap());
            let found = PathSearch::default().find(
                start,
                &Vec::from_iter(&wanted),
                &Vec::from_iter(&unwanted),
            );
            assert_eq!(found, Ok(path.map(str::to_owned)), "{wanted:?}");
        }
    }
}
