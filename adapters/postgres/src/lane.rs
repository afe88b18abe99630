//! A queue of operations, and the task that sends them over one connection in batches.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use tokenkeeper::runtime::{Runtime, Tokio};
use tokenkeeper::{Error, ErrorKind};
use tokio::sync::{mpsc, oneshot};

use crate::connection::Connection;
use crate::settings::Settings;
use crate::statement::Operation;

const MAX_BATCH: usize = 512;

/// The bytes of each row for an operation's key.
type Reply = Result<Vec<Vec<u8>>, Error>;
type Job = (Operation, oneshot::Sender<Reply>);

/// Operations on one key take effect in the order in which they were queued.
pub(crate) struct Lane {
    settings: Arc<Settings>,
    /// `None` until the first use. The task ends when this is dropped.
    jobs: Mutex<Option<mpsc::UnboundedSender<Job>>>,
}

impl Lane {
    pub(crate) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, jobs: Mutex::new(None) }
    }

    /// Queues `operation` at once. It is not sent if the future has been dropped by its turn.
    pub(crate) fn run(&self, operation: Operation) -> impl Future<Output = Reply> + use<> {
        let mut jobs = self.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        jobs.take_if(|jobs| jobs.is_closed());
        let jobs = jobs.get_or_insert_with(|| {
            let (jobs, queue) = mpsc::unbounded_channel();
            Tokio.spawn(Box::pin(work(Connection::new(Arc::clone(&self.settings)), queue)));
            jobs
        });
        let (sender, reply) = oneshot::channel();
        // If the task is gone, the reply's sender is dropped.
        let _ = jobs.send((operation, sender));
        let no_task = |_| Error::new(ErrorKind::Store, "no thread to be had for the connection");
        async move { reply.await.map_err(no_task)? }
    }
}

async fn work(mut connection: Connection, mut jobs: mpsc::UnboundedReceiver<Job>) {
    let mut queue = VecDeque::new();
    loop {
        if queue.is_empty() {
            queue = VecDeque::new();
            let Some(job) = jobs.recv().await else { return };
            queue.push_back(job);
        }
        queue.extend(std::iter::from_fn(|| jobs.try_recv().ok()));
        let mut outage = None;
        for (operations, replies) in next_batch(&mut queue) {
            let mut result = match outage.take() {
                Some(error) => Err(error),
                None => connection.run(&operations).await,
            };
            for (operation, reply) in operations.iter().zip(replies) {
                let rows =
                    result.as_mut().map(|rows| rows.remove(&operation.key).unwrap_or_default());
                let _ = reply.send(rows.map_err(|error| error.clone()));
            }
            outage = result.err().filter(|_| !connection.is_open());
        }
        // Those who queued behind an outage share it, or a thousand accounts would take turns.
        if let Some(error) = outage {
            queue.drain(..).for_each(|(_, reply)| drop(reply.send(Err(error.clone()))));
        }
    }
}

/// The first jobs, by statement. A statement may touch a row only once, so a key's later jobs stay.
fn next_batch(queue: &mut VecDeque<Job>) -> Vec<(Vec<Operation>, Vec<oneshot::Sender<Reply>>)> {
    let mut groups = BTreeMap::new();
    let mut keys = HashSet::new();
    let mut later = Vec::new();
    for (operation, reply) in queue.drain(..queue.len().min(MAX_BATCH)) {
        if reply.is_closed() {
            continue;
        }
        if keys.insert(operation.key.clone()) {
            let group: &mut (Vec<_>, Vec<_>) = groups.entry(operation.statement).or_default();
            group.extend([(operation, reply)]);
        } else {
            later.push((operation, reply));
        }
    }
    later.into_iter().rev().for_each(|job| queue.push_front(job));
    groups.into_values().collect()
}
