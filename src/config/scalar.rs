//! Numbers, durations, sizes and choices, in the ways that people type them.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use toml::de::DeValue;

use super::address;
use super::problem::suggest;
use super::value::Value;

/// Browsers keep no cookie for longer than this, and adding it to a clock cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(400 * 24 * 3600);

impl Value<'_> {
    /// A number, bare or in quotes.
    pub(crate) fn number(self) -> Option<f64> {
        let number = match self.raw() {
            DeValue::Integer(n) => {
                i128::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n as f64)
            }
            DeValue::Float(n) => n.as_str().parse().ok(),
            DeValue::String(text) => text.trim().replace('_', "").parse().ok(),
            _ => None,
        };
        let number = number.filter(|number| number.is_finite());
        number.or_else(|| self.refuse("expected a number, written like 2000 or 1.25"))
    }

    pub(crate) fn integer(self, range: RangeInclusive<u32>) -> Option<u32> {
        let number = self.number()?;
        let (least, most) = range.into_inner();
        if number.fract() != 0.0 || number < least.into() || number > most.into() {
            return self.refuse(format!("use a whole number from {least} to {most}, not {number}"));
        }
        // In much of the world 1.000 is a thousand.
        let written = self.raw().as_float().map(|n| n.as_str()).or(self.raw().as_str());
        if written.is_some_and(|text| text.trim().ends_with(".000")) {
            return self.refuse("this is ambiguous; write the number without a dot");
        }
        Some(number as u32)
    }

    pub(crate) fn boolean(self) -> Option<bool> {
        match self.raw() {
            DeValue::Boolean(value) => Some(*value),
            DeValue::String(_) => self.choice(&[("true", true), ("false", false)]),
            _ => self.refuse(format!("expected true or false, found {}", self.kind())),
        }
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        self.parse(|text| {
            let word = text.replace(['-', ' '], "_");
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word));
            found.map(|&(_, choice)| choice).ok_or_else(|| {
                let hint = suggest(text, choices.iter().map(|&(name, _)| name));
                format!("{text:?} is not a choice here; {hint}")
            })
        })
    }

    /// Reads the name of one of `all`.
    pub(crate) fn one_of<T: Copy>(self, all: &[T], name: fn(T) -> &'static str) -> Option<T> {
        self.choice(&all.iter().map(|&choice| (name(choice), choice)).collect::<Vec<_>>())
    }

    /// A duration of at least a millisecond.
    pub(crate) fn timeout(self) -> Option<Duration> {
        match self.duration()? {
            short if short < Duration::from_millis(1) => self.refuse("use at least \"1ms\""),
            duration => Some(duration),
        }
    }

    pub(crate) fn duration(self) -> Option<Duration> {
        if let Some(n) = self.unitless() {
            return self.refuse(format!("{n} has no unit; write \"{n}s\" or \"{n}ms\""));
        }
        self.parse(parse_duration)
    }

    /// A size with a unit, or a number of bytes.
    pub(crate) fn size(self, range: RangeInclusive<u64>) -> Option<u64> {
        let bytes = match self.unitless() {
            Some(bytes) if bytes.fract() == 0.0 && bytes >= 0.0 => bytes as u64,
            Some(bytes) => return self.refuse(format!("{bytes} is not a number of bytes")),
            None => self.parse(parse_size)?,
        };
        if !range.contains(&bytes) {
            let [least, most, bytes] = [*range.start(), *range.end(), bytes].map(ByteSize);
            return self.refuse(format!("use a size from {least} to {most}, not {bytes}"));
        }
        Some(bytes)
    }

    pub(crate) fn networks(self) -> Option<Vec<IpNet>> {
        self.list(|item| item.parse(address::network))
    }

    fn unitless(self) -> Option<f64> {
        match self.raw() {
            DeValue::Integer(_) | DeValue::Float(_) => self.number(),
            other => other.as_str()?.trim().parse().ok(),
        }
    }
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(format!("{text:?} could be minutes or months; write \"min\""));
    }
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err(format!("{text:?} is too long; the most is \"400d\"")),
        Err(_) => Err(format!("{text:?} is not a duration; write \"500ms\", \"2s\" or \"1h\"")),
    }
}

fn parse_size(text: &str) -> Result<u64, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_uppercase();
    match unit.as_str() {
        // nginx reads these as powers of 1024, and others as powers of 1000.
        "K" | "M" | "G" => {
            Err(format!("{text:?} is ambiguous; write \"{number}{unit}iB\" or \"{number}{unit}B\""))
        }
        _ => text
            .parse::<ByteSize>()
            .map(|size| size.as_u64())
            .map_err(|_| format!("{text:?} is not a size; write \"64KiB\" or \"10MiB\"")),
    }
}
