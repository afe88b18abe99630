//! The two forms of libpq's connection strings.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

/// Each option's last value, by its name. An empty value counts as none.
pub(crate) type Options = BTreeMap<String, String>;

pub(crate) fn parse(text: &str) -> Option<Options> {
    let mut options = match text.strip_prefix("postgres://").or(text.strip_prefix("postgresql://"))
    {
        Some(rest) => parse_url(rest)?,
        None => parse_pairs(text)?,
    };
    options.retain(|_, value| !value.is_empty());
    Some(options)
}

/// `user:password@host:port,host:port/database?name=value`
fn parse_url(text: &str) -> Option<Options> {
    let (login, rest) = split_login(text);
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = authority.split(',').map(split_port).unzip();
    let hosts = hosts.join(",");
    let ports = ports.join(",");
    let mut pairs = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        pairs.push(pair.split_once('=')?);
    }
    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    pairs.into_iter().map(|(name, value)| decode(name).zip(decode(value))).collect()
}

/// People leave `/`, `?` and `@` unescaped in passwords, and no part of one may be taken for a host.
fn split_login(text: &str) -> (&str, &str) {
    let is_in_query = |at: &usize| text[..*at].split_once('/').is_some_and(|it| it.1.contains('?'));
    let Some(first) = text.find('@').filter(|at| !is_in_query(at)) else { return ("", text) };
    let end = text[first..].find(['/', '?']).map_or(text.len(), |length| first + length);
    let last = text[..end].rfind('@').unwrap_or(first);
    (&text[..last], &text[last + 1..])
}

fn split_port(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => address.split_once(':').unwrap_or((address, "")),
    }
}

/// `name=value name = 'another value'`
fn parse_pairs(mut text: &str) -> Option<Options> {
    let mut options = Options::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=')?;
        let name = Some(name.trim())
            .filter(|it| it.chars().all(|it| it.is_alphanumeric() || it == '_'))?;
        let rest = rest.trim_start();
        let is_quoted = rest.starts_with('\'');
        let mut letters = rest[usize::from(is_quoted)..].chars();
        let mut value = String::new();
        loop {
            match letters.next() {
                None if is_quoted => return None,
                None => break,
                Some('\'') if is_quoted => break,
                Some(space) if space.is_whitespace() && !is_quoted => break,
                Some('\\') => value.extend(letters.next()),
                Some(letter) => value.push(letter),
            }
        }
        options.insert(name.into(), value);
        text = letters.as_str().trim_start();
    }
    Some(options)
}

#[cfg(test)]
mod tests {
    fn parse(text: &str) -> String {
        let options = super::parse(text).unwrap();
        Vec::from_iter(options.iter().map(|(name, value)| format!("{name}={value}"))).join(" ")
    }

    #[test]
    fn both_forms_are_read_as_libpq_reads_them() {
        let expected = "dbname=d host=a,::1 password=p 'q port=1, user=u";
        assert_eq!(parse("postgresql://u:p%20'q@a:1,[::1]/d"), expected);
        assert_eq!(parse(r"host = a,::1 port=1, user=u password='p \'q' dbname=d"), expected);
        assert_eq!(
            parse("postgres://a/d?port=2&host=b&user=u@c"),
            "dbname=d host=b port=2 user=u@c"
        );
    }

    #[test]
    fn a_password_that_is_not_escaped_stays_whole() {
        for password in ["a/b", "a?b=c", "a@b", "a:b#c", "é"] {
            let url = format!("postgres://u:{password}@h/d");
            assert_eq!(parse(&url), format!("dbname=d host=h password={password} user=u"));
        }
    }
}
