//! What is in the store. Earlier and later releases have to read it.
//!
//! | Key | Value |
//! |---|---|
//! | `PREFIX:held:GROUP:DIGEST` | `1:UPSTREAM`, where 1 is the format's version |
//! | `PREFIX:rank:{THAT KEY}` | `RANK ORIGIN MOVES 1:UPSTREAM`, or `ended ORIGIN MOVES` |
//!
//! The braces keep both keys in one slot of a cluster. A rank counts only while it ends in the
//! entry's value, since release 0.2 changes entries without knowing of ranks.
//!
//! The channel `PREFIX:news:DATABASE` carries the messages of [`StoreMessage`].

use crate::config::{MAX_NAME_BYTES, StoreSettings};
use crate::hold::holder::Holders;
use crate::hold::record::{End, KeyRecord, Rank, Stored};
use crate::hold::report::Report;
use crate::hold::saved::MAX_LIFETIME;
use crate::hold::{Digest, MILLISECOND, Time};

const VERSION: &str = "1:";
const ENDED: &str = "ended";
const UNREADABLE: &str = "?";

/// Compares and swaps entries, each with its rank. A claim, a move, a renewal, a restoration and an
/// end are all this one step. It reads and announces even while the store refuses writes.
///
/// The arguments are the channel, the writer's id, and for each entry the text that it expects, the
/// text that it wants and the milliseconds to keep that for. For an entry that it has replaced, it
/// returns the milliseconds left. For any other it returns the entry's text, its milliseconds left,
/// and `kept` or the store's refusal.
///
/// `restore` is a short way to the same result, for the refill of an emptied store. What it writes
/// is no news, so it is not repeated for release 0.2.
///
/// Messages stay under 16 KiB. Valkey 9.1.0 garbles a longer one that goes back to its own publisher.
pub(crate) const SWAP_SCRIPT: &str = r"
local replies, records, size, entries = {}, {}, 0, {}

local function publish_records()
  redis.call('PUBLISH', ARGV[1], 'records ' .. ARGV[2] .. '\n' .. table.concat(records, '\n'))
  records, size = {}, 0
end

local function announce(key, wanted, time)
  local record = time .. ' ' .. key .. '\n' .. wanted
  records[#records + 1], size = record, size + #record
  if size > 8000 then publish_records() end
end

local function restore(key, rank_key, entry, wanted, time)
  local result = redis.pcall('SET', rank_key, wanted, 'PX', time, 'NX')
  if not result or result.err then return end
  if not redis.call('SET', key, entry, 'PX', time, 'NX') then
    redis.call('DEL', rank_key)
    return
  end
  announce(key, wanted, time)
  return tonumber(time)
end

local function swap(key, rank_key, entry, expected, wanted, time)
  local value, rank = unpack(redis.call('MGET', key, rank_key))
  local left, found, outcome = redis.call('PTTL', key), value, 'kept'
  if left == -2 then found = rank and string.match(rank, '^ended .*') or ''
  elseif not value or string.sub(value, 1, 2) ~= '1:' then found = '?'
  elseif rank and string.sub(rank, -#value - 1) == ' ' .. value then found = rank end
  local replaces = found ~= wanted and found ~= '?' and (found == '' or found == expected)
  if replaces or (found == wanted and entry and left < time - 100) then
    if entry and left > tonumber(time) then time = string.format('%d', left) end
    local result
    if wanted == '' then result = redis.pcall('DEL', rank_key)
    else result = redis.pcall('SET', rank_key, wanted, 'PX', time) end
    if type(result) == 'table' and result.err then outcome, replaces = result.err, false
    else
      if entry then redis.call('SET', key, entry, 'PX', time) else redis.call('DEL', key) end
      left = tonumber(time)
    end
    announce(key, wanted, time)
    if entry then entries[#entries + 1] = '+' .. time .. ' ' .. key .. '\n' .. entry end
  end
  return replaces and left or {found, left, outcome}
end

for i = 1, #KEYS / 2 do
  local key, rank_key = KEYS[2 * i - 1], KEYS[2 * i]
  local expected, wanted, time = ARGV[3 * i], ARGV[3 * i + 1], ARGV[3 * i + 2]
  local entry = string.match(wanted, '1:.*')
  replies[i] = entry and wanted == expected and restore(key, rank_key, entry, wanted, time)
    or swap(key, rank_key, entry, expected, wanted, time)
end
if size > 0 then publish_records() end
for _, entry in ipairs(entries) do redis.call('PUBLISH', ARGV[1], entry) end
return replies";

pub(crate) struct RedisKeyNames {
    prefix: String,
    held: String,
    pub channel: String,
}

impl RedisKeyNames {
    pub(crate) fn new(StoreSettings { prefix, database, .. }: &StoreSettings) -> Self {
        Self {
            prefix: prefix.clone(),
            held: format!("{prefix}:held:"),
            channel: format!("{prefix}:news:{database}"),
        }
    }

    pub(crate) fn key(&self, group: &str, digest: Digest) -> String {
        format!("{}{group}:{digest}", self.held)
    }

    pub(crate) fn rank_key(&self, key: &str) -> String {
        format!("{}:rank:{{{key}}}", self.prefix)
    }

    /// A prefix has no character that means something in a pattern.
    pub(crate) fn pattern(&self) -> String {
        format!("{}*", self.held)
    }

    /// The group and the digest.
    pub(crate) fn parse_key<'a>(&self, key: &'a str) -> Option<(&'a str, Digest)> {
        let (group, digest) = key.strip_prefix(&self.held)?.rsplit_once(':')?;
        Some((group, Digest::parse(digest.as_bytes())?))
    }
}

/// As [`SWAP_SCRIPT`] takes and gives it.
pub(crate) fn text_of(stored: &Stored) -> String {
    match stored {
        Stored::Absent => String::new(),
        Stored::Ended(End { origin, moves }) => format!("{ENDED} {origin:x} {moves}"),
        Stored::Unreadable => UNREADABLE.to_owned(),
        Stored::Unranked(holder) => format!("{VERSION}{}", holder.name),
        Stored::Ranked(KeyRecord { holder, rank, origin, moves }) => {
            format!("{} {origin:x} {moves} {VERSION}{}", rank.name(), holder.name)
        }
    }
}

pub(crate) fn parse(text: &[u8], holders: &Holders) -> Stored {
    let holder = |value: &str| upstream_in(value.as_bytes()).map(|name| holders.named(name));
    let ranked = |text: &str| {
        let mut words = text.splitn(4, ' ');
        let rank = words.next()?;
        let origin = u32::from_str_radix(words.next()?, 16).ok()?;
        let moves = words.next()?.parse().ok()?;
        let Some(value) = words.next() else {
            return (rank == ENDED).then_some(Stored::Ended(End { origin, moves }));
        };
        Some(Stored::Ranked(KeyRecord {
            holder: holder(value)?,
            rank: Rank::parse(rank)?,
            origin,
            moves,
        }))
    };
    let parsed = match str::from_utf8(text).unwrap_or(UNREADABLE) {
        "" => Some(Stored::Absent),
        text if text.starts_with(VERSION) => holder(text).map(Stored::Unranked),
        text => ranked(text),
    };
    parsed.unwrap_or(Stored::Unreadable)
}

/// The same, from an entry's value and its rank's.
pub(crate) fn parse_pair(value: &[u8], rank: Option<&[u8]>, holders: &Holders) -> Stored {
    if upstream_in(value).is_none() {
        return Stored::Unreadable;
    }
    let belongs = |rank: &&[u8]| rank.strip_suffix(value).is_some_and(|rest| rest.ends_with(b" "));
    parse(rank.filter(belongs).unwrap_or(value), holders)
}

/// The upstream's name, unless the value is of another version or is none of Ringway's.
pub(crate) fn upstream_in(value: &[u8]) -> Option<&str> {
    let name = str::from_utf8(value).ok()?.strip_prefix(VERSION)?;
    (1..=MAX_NAME_BYTES).contains(&name.len()).then_some(name)
}

/// An entry without an expiry, which Ringway never writes, is taken to have no time left.
pub(crate) fn lifetime_of(millis: i64) -> Time {
    let micros = u64::try_from(millis).unwrap_or(0).saturating_mul(MILLISECOND);
    micros.min(MAX_LIFETIME.as_micros() as Time)
}

pub(crate) enum StoreMessage<'a> {
    /// `replica JSON`.
    Report(Report),
    /// `records WRITER`, and then for each write a line `MILLISECONDS KEY` and one with the text.
    /// Release 0.2 sends those two lines alone.
    Writes { writer: &'a str, writes: Vec<Announced<'a>> },
}

pub(crate) struct Announced<'a> {
    pub key: &'a str,
    pub text: &'a str,
    pub lifetime: Time,
}

impl<'a> StoreMessage<'a> {
    pub(crate) fn of_report(report: &Report) -> String {
        format!("replica {}", serde_json::to_string(report).unwrap_or_default())
    }

    /// Writes are repeated in the form that release 0.2 reads, marked with a plus sign.
    pub(crate) fn is_repetition(message: &[u8]) -> bool {
        message.starts_with(b"+")
    }

    pub(crate) fn parse(message: &'a [u8]) -> Option<Self> {
        let message = str::from_utf8(message).ok()?;
        if let Some(json) = message.strip_prefix("replica ") {
            return serde_json::from_str(json).ok().map(Self::Report);
        }
        let (writer, rest) = match message.strip_prefix("records ") {
            Some(rest) => rest.split_once('\n')?,
            None => ("", message),
        };
        let mut lines = rest.split('\n');
        let writes = std::iter::from_fn(|| {
            let (millis, key) = lines.next()?.split_once(' ')?;
            Some(Announced {
                key,
                text: lines.next()?,
                lifetime: lifetime_of(millis.parse().ok()?),
            })
        });
        Some(Self::Writes { writer, writes: writes.collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Source;

    /// What release 0.2.0 stored for the sessions 0 to 2 of the pool `web`, all at `a`.
    const RELEASED: &str = include_str!("../../../tests/data/released/0.2.0/store.txt");

    #[test]
    fn a_released_entry_is_found_and_read_in_the_store_and_on_the_channel() {
        let text = "server.store = 'redis://127.0.0.1:1'\nlistener.address = '127.0.0.1:0'\n\
                    pool.web = { upstreams = '127.0.0.1:1', on_move = 'hold' }";
        let config = Source::Text { name: "test.toml".into(), text: text.into() }.load().unwrap();
        let names = RedisKeyNames::new(config.server.store.as_ref().unwrap());
        assert_eq!(names.channel, "ringway:news:0");
        let holders = Holders::default();
        for number in 0..3 {
            let digest = Digest::of(format!("session-{number}").as_bytes());
            let key = names.key("web", digest);
            let value = RELEASED.lines().find_map(|it| it.strip_prefix(&key)).unwrap().trim();
            let stored = parse_pair(value.as_bytes(), None, &holders);
            assert_eq!(stored, Stored::Unranked(holders.named("a")));
            assert_eq!(text_of(&stored), value);

            let news = format!("660000 {key}\n{value}");
            let Some(StoreMessage::Writes { writes, .. }) = StoreMessage::parse(news.as_bytes())
            else {
                panic!("{news}");
            };
            assert_eq!(names.parse_key(writes[0].key), Some(("web", digest)));
            assert_eq!(writes[0].text, value);
        }
    }
}
