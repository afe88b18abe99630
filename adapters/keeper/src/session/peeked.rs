use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, future::poll_fn};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

/// A body whose start can be read without taking it from whoever reads it later.
pub struct Peeked<B: Body> {
    seen: VecDeque<Result<Frame<Bytes>, B::Error>>,
    /// `None` once it has ended or failed.
    rest: Option<Pin<Box<B>>>,
}

impl<B: Body<Data = Bytes>> Peeked<B> {
    /// Wraps `body`, and reads nothing yet.
    pub fn new(body: B) -> Self {
        Self { seen: VecDeque::new(), rest: Some(Box::pin(body)) }
    }

    /// Reads on until `limit` more bytes have come, or the body ends or fails. Returns those.
    pub async fn peek(&mut self, limit: usize) -> Vec<u8> {
        let mut start = Vec::new();
        while let Some(rest) = self.rest.as_mut().filter(|_| start.len() < limit) {
            let frame = poll_fn(|cx| rest.as_mut().poll_frame(cx)).await;
            match &frame {
                Some(Ok(frame)) => {
                    let data = frame.data_ref().map_or(&[][..], |data| data);
                    start.extend_from_slice(&data[..data.len().min(limit - start.len())]);
                }
                Some(Err(_)) | None => self.rest = None,
            }
            self.seen.extend(frame);
        }
        start
    }

    /// Up to `limit` bytes of `body`.
    ///
    /// # Errors
    ///
    /// The body's own, if it fails first.
    pub async fn read(body: B, limit: usize) -> Result<Vec<u8>, B::Error> {
        let mut body = Self::new(body);
        let start = body.peek(limit).await;
        body.seen.pop_back().transpose().map(|_| start)
    }

    fn bytes_seen(&self) -> u64 {
        self.seen.iter().flatten().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum()
    }
}

/// An empty body.
impl<B: Body> Default for Peeked<B> {
    fn default() -> Self {
        Self { seen: VecDeque::new(), rest: None }
    }
}

// The inner body is boxed, and nothing else is ever pinned.
impl<B: Body> Unpin for Peeked<B> {}

impl<B: Body<Data = Bytes>> Body for Peeked<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        match (self.seen.pop_front(), &mut self.rest) {
            (None, Some(rest)) => rest.as_mut().poll_frame(cx),
            (frame, _) => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.seen.is_empty() && self.rest.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.size_hint().exact());
        let total = rest.map(|rest| rest.saturating_add(self.bytes_seen()));
        total.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl<B: Body> fmt::Debug for Peeked<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peeked").finish_non_exhaustive()
    }
}
