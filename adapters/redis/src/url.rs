//! URLs that name several servers.

use redis::Client;

use crate::node;

use crate::sentinel::Sentinels;
use crate::servers::Topology;

const SENTINEL_PORT: u16 = 26_379;

/// The settings for data servers, how to find them, and a description with no password in it.
pub(crate) fn parse(url: &str) -> Option<(Client, Topology, String)> {
    let several =
        url.split_once("://").and_then(|(scheme, rest)| Some((scheme.split_once('+')?, rest)));
    let Some(((scheme, kind @ ("sentinel" | "cluster")), rest)) = several else {
        let client = Client::open(url).ok()?;
        let address = client.get_connection_info().addr().to_string();
        return Some((client, Topology::Single, address));
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let open = |login: &str, host: &str, db: &str| {
        Client::open(format!("{scheme}://{login}{host}/{db}")).ok()
    };
    let addresses = |login: &str, port: u16| {
        let has_port = |host: &str| host.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let whole =
            |host: &str| if has_port(host) { host.into() } else { format!("{host}:{port}") };
        hosts.split(',').map(|host| open(login, &whole(host), "")).collect::<Option<Vec<_>>>()
    };
    let first = hosts.split(',').next()?;

    if kind == "cluster" {
        let address =
            |client: &Client| node::address(client).map(|(host, port)| (host.into(), port));
        let seeds = addresses("", 6379)?.iter().map(address).collect::<Option<_>>()?;
        let client =
            open(login, first, "").filter(|_| matches!(path, "" | "0") && query.is_empty())?;
        return Some((
            client,
            Topology::Cluster(seeds, Vec::new()),
            format!("the cluster of {hosts}"),
        ));
    }
    let (service, db) = path.split_once('/').unwrap_or((path, ""));
    let sentinel_login = match query {
        "" => String::new(),
        query => format!("{}@", query.strip_prefix("sentinel_login=")?),
    };
    let sentinels = Sentinels::new(addresses(&sentinel_login, SENTINEL_PORT)?, service.into());
    let client = open(login, first, db).filter(|_| !service.is_empty())?;
    Some((client, Topology::Sentinel(sentinels, None), format!("the master {service} of {hosts}")))
}
