//! The three kinds of URL.

use redis::{ConnectionInfo, IntoConnectionInfo};

use crate::settings::{Login, Settings, Topology};

const PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26_379;

pub(crate) fn parse(url: &str) -> Option<Settings> {
    let several =
        url.split_once("://").and_then(|(scheme, rest)| Some((scheme.split_once('+')?, rest)));
    let Some(((scheme, kind @ ("sentinel" | "cluster")), rest)) = several else {
        return url.into_connection_info().ok().map(single);
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let login = |user: &str, host: &str, db: &str| {
        format!("{scheme}://{user}{host}/{db}").into_connection_info().ok().map(Login::new)
    };
    let addresses = |port: u16| {
        let has_port = |host: &str| host.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let whole =
            |host: &str| if has_port(host) { host.into() } else { format!("{host}:{port}") };
        hosts.split(',').map(|it| login("", &whole(it), "")?.address()).collect::<Option<Vec<_>>>()
    };
    let first = hosts.split(',').next()?;

    if kind == "cluster" {
        return Some(Settings {
            topology: Topology::Cluster { seeds: addresses(PORT)? },
            login: login(user, first, "")
                .filter(|_| matches!(path, "" | "0") && query.is_empty())?,
            description: format!("the cluster of {hosts}"),
        });
    }
    let (service, db) = path.split_once('/').unwrap_or((path, ""));
    let sentinel_user = match query {
        "" => String::new(),
        query => format!("{}@", query.strip_prefix("sentinel_login=")?),
    };
    Some(Settings {
        topology: Topology::Sentinel {
            sentinels: addresses(SENTINEL_PORT)?,
            login: Box::new(login(&sentinel_user, first, "")?),
            service: service.into(),
        },
        login: login(user, first, db).filter(|_| !service.is_empty())?,
        description: format!("the master {service} of {hosts}"),
    })
}

pub(crate) fn single(info: ConnectionInfo) -> Settings {
    let description = info.addr().to_string();
    Settings { topology: Topology::Single, login: Login::new(info), description }
}
