use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokenkeeper::transport::{Peeked, Receipt};

/// A reply's body, unchanged. If gRPC trailers end it with UNAUTHENTICATED, the token is marked
/// as rejected, so that the next call gets a new one.
pub struct ResponseBody<B: Body> {
    pub(crate) inner: Peeked<B>,
    pub(crate) receipt: Option<Receipt>,
}

impl<B: Body<Data = Bytes>> ResponseBody<B> {
    pub(crate) fn new(body: B) -> Self {
        Self { inner: Peeked::new(body), receipt: None }
    }

    pub(crate) fn empty() -> Self {
        Self { inner: Peeked::default(), receipt: None }
    }
}

impl<B: Body<Data = Bytes>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx));
        if let Some(trailers) = frame.iter().flatten().find_map(|frame| frame.trailers_ref()) {
            if let Some(receipt) = self.receipt.take() {
                receipt.settle(trailers);
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl<B: Body> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
