//! Dates as browsers read them: RFC 6265, section 5.1.1. That takes in every form of HTTP date.
//!
//! The `cookie` and `httpdate` crates know only a few fixed layouts, and servers use many more.

use std::ops::RangeInclusive;
use std::time::Duration;

use time::{Date, Month};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// The time since the Unix epoch; zero for an earlier date.
pub(crate) fn parse(text: &str) -> Option<Duration> {
    let mut time = None;
    let mut day = None;
    let mut month = None;
    let mut year = None;
    for token in text.split(is_delimiter) {
        // A token goes to the first part that is still missing and that it fits.
        let _ = fill(&mut time, hours_minutes_seconds(token))
            || fill(&mut day, number(token, 1..=2).map(|(day, _)| day))
            || fill(&mut month, month_of(token))
            || fill(&mut year, number(token, 2..=4).map(|(year, _)| year));
    }
    let year = match year? {
        year @ 0..=69 => year + 2000,
        year @ 70..=99 => year + 1900,
        year @ 1601.. => year,
        _ => return None,
    };
    let [hour, minute, second] = time?.map(|field| field as u8);
    let date = Date::from_calendar_date(year.into(), month?, day? as u8).ok()?;
    let seconds = date.with_hms(hour, minute, second).ok()?.assume_utc().unix_timestamp();
    Some(Duration::from_secs(seconds.try_into().unwrap_or(0)))
}

fn is_delimiter(letter: char) -> bool {
    matches!(letter, '\t' | ' ') || (letter.is_ascii_punctuation() && letter != ':')
}

fn fill<T>(slot: &mut Option<T>, found: Option<T>) -> bool {
    slot.is_none() && found.map(|value| *slot = Some(value)).is_some()
}

/// The number that `token` begins with, if it has so many digits, and what follows it.
fn number(token: &str, digits: RangeInclusive<usize>) -> Option<(u16, &str)> {
    let (start, rest) = token.split_at(token.bytes().take_while(u8::is_ascii_digit).count());
    digits.contains(&start.len()).then_some((start.parse().ok()?, rest))
}

fn hours_minutes_seconds(token: &str) -> Option<[u16; 3]> {
    let (hour, rest) = number(token, 1..=2)?;
    let (minute, rest) = number(rest.strip_prefix(':')?, 1..=2)?;
    let (second, _) = number(rest.strip_prefix(':')?, 1..=2)?;
    Some([hour, minute, second])
}

fn month_of(token: &str) -> Option<Month> {
    let start = token.get(..3)?;
    let index = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(start))?;
    Some(Month::January.nth_next(index as u8))
}
