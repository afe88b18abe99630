//! Asking sentinels for the master.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Cmd, ErrorKind, RedisError, RedisResult, Value};
use tokio::sync::Mutex;

use crate::node::{Node, PATIENCE};
use crate::settings::{Address, Login};

const SENTINEL_PATIENCE: Duration = Duration::from_millis(500);
/// An old master may take writes for many seconds after a failover, and they are all lost. So
/// the sentinels are asked again this often, while there are commands to send.
const RECHECK: Duration = Duration::from_millis(100);
const RECHECK_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(crate) struct Sentinels {
    login: Arc<Login>,
    question: Cmd,
    state: Mutex<State>,
}

struct State {
    sentinels: Vec<Node>,
    /// If they cannot be asked, the last master that they named stays.
    master: RedisResult<Arc<Node>>,
    next_check: Instant,
}

impl Sentinels {
    pub(crate) fn new(login: Arc<Login>, at: &[Address], theirs: &Login, service: &str) -> Self {
        let theirs = Arc::new(theirs.clone());
        let sentinels = at.iter().map(|at| Node::new(&theirs, Some(at.clone()), SENTINEL_PATIENCE));
        let state = State {
            sentinels: sentinels.collect(),
            master: Err(unknown()),
            next_check: Instant::now(),
        };
        let mut question = redis::cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(service);
        Self { login, question, state: Mutex::new(state) }
    }

    pub(crate) async fn send(&self, command: &Cmd) -> RedisResult<Value> {
        let master = self.master().await?;
        let reply = master.send(command).await;
        if reply.is_err()
            && let Ok(successor) = self.master().await
            && !Arc::ptr_eq(&successor, &master)
        {
            return successor.send(command).await;
        }
        reply
    }

    pub(crate) async fn master(&self) -> RedisResult<Arc<Node>> {
        let mut state = self.state.lock().await;
        if Instant::now() >= state.next_check {
            let named = self.ask(&mut state.sentinels).await;
            let can_wait = named.is_err() && state.master.as_ref().is_ok_and(|it| !it.is_failing());
            state.next_check =
                Instant::now() + if can_wait { RECHECK_AFTER_FAILURE } else { RECHECK };
            let is_news = match (&state.master, &named) {
                (Ok(known), Ok(named)) => known.address.as_ref() != Some(named),
                (known, _) => known.is_err(),
            };
            if is_news {
                state.master = named.map(|at| Arc::new(Node::new(&self.login, Some(at), PATIENCE)));
            }
        }
        state.master.clone()
    }

    /// The first that knows answers, and is asked first from then on.
    async fn ask(&self, sentinels: &mut [Node]) -> RedisResult<Address> {
        let mut named = Err(unknown());
        for _ in 0..sentinels.len() {
            let answer = sentinels[0].query::<Option<Address>>(&self.question).await;
            named = answer.and_then(|address| address.ok_or_else(unknown));
            if named.is_ok() {
                break;
            }
            sentinels.rotate_left(1);
        }
        named
    }
}

fn unknown() -> RedisError {
    (ErrorKind::Client, "no sentinel knows a master of that name").into()
}
