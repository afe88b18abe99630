//! A queue of operations, and the task that sends them over one connection in batches.
//!
//! No statement waits for a row. An operation whose row is locked is tried again later, and a batch that
//! one row has failed is halved until that row is alone.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokenkeeper::Error;
use tokenkeeper::runtime::{Runtime, Tokio};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::connection::Connection;
use crate::failure::{Failure, failed};
use crate::server::Server;
use crate::statement::{Answer, Operation, Statement, Status};

const MAX_BATCH: usize = 512;
/// How long an operation is tried while it is held up. It is within the keeper's 10 s for one step.
const PATIENCE: Duration = Duration::from_secs(8);
const SHORTEST_DELAY: Duration = Duration::from_millis(2);
const LONGEST_DELAY: Duration = Duration::from_millis(200);

/// Operations on one row take effect in the order in which they were queued.
pub(crate) struct Lane {
    server: Arc<Server>,
    /// `None` until the first use. The task ends when this is dropped.
    jobs: Mutex<Option<mpsc::UnboundedSender<Job>>>,
}

struct Job {
    operation: Operation,
    reply: oneshot::Sender<Result<Answer, Error>>,
    /// How many operations its batch may have.
    batch_limit: usize,
    /// Since when it has been held up, and when it is next tried.
    held_up: Option<(Instant, Instant)>,
}

impl Lane {
    pub(crate) fn new(server: Arc<Server>) -> Self {
        Self { server, jobs: Mutex::new(None) }
    }

    /// Queues `operation` at once. It is not sent if the future has been dropped by its turn.
    pub(crate) fn run(
        &self,
        operation: Operation,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let mut jobs = self.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        jobs.take_if(|jobs| jobs.is_closed());
        let jobs = jobs.get_or_insert_with(|| {
            let (jobs, queue) = mpsc::unbounded_channel();
            Tokio.spawn(Box::pin(work(Connection::new(Arc::clone(&self.server)), queue)));
            jobs
        });
        let (reply, answer) = oneshot::channel();
        // If the task is gone, the reply's sender is dropped.
        let _ = jobs.send(Job { operation, reply, batch_limit: MAX_BATCH, held_up: None });
        async move { answer.await.map_err(|_| failed("no thread to be had for the connection"))? }
    }
}

impl Job {
    /// Returns it if it is to be tried again.
    fn answered(mut self, result: Result<Answer, &Failure>, batch_size: usize) -> Option<Self> {
        match result {
            Ok(answer) if answer.status == Status::Locked => self.delayed(),
            Ok(answer) => {
                let delay = self.held_up.map(|(since, _)| since.elapsed()).unwrap_or_default();
                self.finish(Ok(Answer { delay, ..answer }))
            }
            Err(Failure::Row(_) | Failure::RowLocked) if batch_size > 1 => {
                self.batch_limit = batch_size / 2;
                Some(self)
            }
            Err(Failure::RowLocked) => Self { batch_limit: 1, ..self }.delayed(),
            Err(Failure::HeldUp) => self.delayed(),
            Err(Failure::Outage(error) | Failure::Table(error) | Failure::Row(error)) => {
                self.finish(Err(error.clone()))
            }
        }
    }

    fn delayed(mut self) -> Option<Self> {
        let now = Instant::now();
        let since = self.held_up.map_or(now, |(since, _)| since);
        if now - since > PATIENCE {
            let message =
                "another transaction has locked the row or its table, or the server is slow";
            return self.finish(Err(failed(message)));
        }
        // The lease's holder is held up too, and must get its chance first.
        if self.operation.statement == Statement::TakeOver {
            self.operation.statement = Statement::Take;
        }
        self.held_up = Some((since, now + (now - since).clamp(SHORTEST_DELAY, LONGEST_DELAY)));
        Some(self)
    }

    fn finish(self, result: Result<Answer, Error>) -> Option<Self> {
        let _ = self.reply.send(result);
        None
    }
}

async fn work(mut connection: Connection, mut jobs: mpsc::UnboundedReceiver<Job>) {
    let mut queue = VecDeque::new();
    loop {
        queue.extend(std::iter::from_fn(|| jobs.try_recv().ok()));
        let batches = next_batches(&mut queue);
        if batches.is_empty() {
            queue.shrink_to_fit();
            let job = match queue.iter().filter_map(|job| Some(job.held_up?.1)).min() {
                Some(due) => timeout_at(due, jobs.recv()).await,
                None => Ok(jobs.recv().await),
            };
            match job {
                Ok(None) => return,
                job => queue.extend(job.ok().flatten()),
            }
        }
        let mut outage = None;
        for batch in batches {
            let result = match outage.take() {
                Some(error) => Err(Failure::Outage(error)),
                None => connection.run(&Vec::from_iter(batch.iter().map(|it| &it.operation))).await,
            };
            if let Err(Failure::Outage(error)) = &result {
                outage = Some(error.clone());
            }
            settle(batch, result).into_iter().rev().for_each(|job| queue.push_front(job));
        }
        // Those who queued behind an outage share it, or a thousand accounts would take turns.
        if let Some(error) = outage {
            queue.drain(..).for_each(|job| drop(job.finish(Err(error.clone()))));
        }
    }
}

/// Returns the jobs that are to be tried again.
fn settle(batch: Vec<Job>, result: Result<Vec<Answer>, Failure>) -> Vec<Job> {
    let size = batch.len();
    let jobs = batch.into_iter();
    match result {
        Ok(answers) => {
            jobs.zip(answers).filter_map(|(job, it)| job.answered(Ok(it), size)).collect()
        }
        Err(failure) => jobs.filter_map(|job| job.answered(Err(&failure), size)).collect(),
    }
}

/// The first jobs that are due, by statement and table. A statement may touch a row only once, so a
/// row's later jobs stay.
fn next_batches(queue: &mut VecDeque<Job>) -> Vec<Vec<Job>> {
    let now = Instant::now();
    let mut groups = BTreeMap::<_, Vec<Job>>::new();
    let mut rows = HashSet::new();
    let mut later = Vec::new();
    let mut room = MAX_BATCH;
    while room > 0
        && let Some(job) = queue.pop_front()
    {
        if job.reply.is_closed() {
            continue;
        }
        let Operation { statement, table, key, .. } = &job.operation;
        let is_first = rows.insert((Arc::clone(&table.name), key.clone()));
        if !is_first || job.held_up.is_some_and(|(_, due)| now < due) {
            later.push(job);
            continue;
        }
        let kind = (*statement, Arc::clone(&table.name), table.may_create, job.batch_limit);
        let group = groups.entry(kind).or_default();
        if group.len() < job.batch_limit {
            group.push(job);
            room -= 1;
        } else {
            later.push(job);
        }
    }
    later.into_iter().rev().for_each(|job| queue.push_front(job));
    groups.into_values().collect()
}
